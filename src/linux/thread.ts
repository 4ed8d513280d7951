/** Threads' names and processors. */
import { readdirSync } from 'node:fs';
import { check, Errno, errno, libc, SYSTEM_CALLS } from './libc.js';
import { readAttribute } from './sysfs.js';

/** A kernel refuses a mask with fewer bits than it has CPUs, and can be built for 8,192. */
const MASK_BYTES = 1024;
const PR_SET_NAME = 15;

function cpusIn(mask: Buffer): number[] {
  const cpus: number[] = [];
  for (let at = 0; at < mask.length; at++)
    for (let bit = 0; mask[at] >> bit !== 0; bit++) if (mask[at] & (1 << bit)) cpus.push(8 * at + bit);
  return cpus;
}

/** As `--cpus` takes them. They are in order. */
export function formatCpus(cpus: readonly number[]): string {
  const [firsts, lasts] = [-1, 1].map((step) => cpus.filter((cpu, n) => cpus[n + step] !== cpu + step));
  return firsts.map((first, n) => (first === lasts[n] ? first : `${first}-${lasts[n]}`)).join(',');
}

function maskOf(cpus: readonly number[]): Buffer {
  const mask = Buffer.alloc(MASK_BYTES);
  for (const cpu of cpus) mask[cpu >> 3] |= 1 << (cpu & 7);
  return mask;
}

export function allowedCpus(): number[] {
  const mask = Buffer.alloc(MASK_BYTES);
  check(libc.schedGetaffinity(0, MASK_BYTES, mask), 'reading the CPU affinity');
  return cpusIn(mask);
}

/** How many CPUs the kernel may ever number. Without /sys, the size of its masks is a bound. */
export function possibleCpus(): number {
  const last = /\d+$/.exec(readAttribute('/sys/devices/system/cpu/possible') ?? '');
  return last
    ? Number(last[0]) + 1
    : 4 * (/^Cpus_allowed:\s*(\S+)/m.exec(readAttribute('/proc/self/status') ?? '')?.[1].length ?? 64);
}

/**
 * Those that a thread may move to: all of its cpuset that are online. `isolcpus=`, `taskset` and systemd's CPUAffinity=
 * narrow only the affinity that it starts with. The kernel tells by what it grants of a request for every CPU.
 */
export function reachableCpus(): number[] {
  const allowed = allowedCpus();
  if (libc.schedSetaffinity(0, MASK_BYTES, Buffer.alloc(MASK_BYTES, 0xff)) < 0) return allowed;
  try {
    return allowedCpus();
  } finally {
    libc.schedSetaffinity(0, MASK_BYTES, maskOf(allowed));
  }
}

export function pinThread(cpu: number): void {
  check(libc.schedSetaffinity(0, MASK_BYTES, maskOf([cpu])), `pinning a thread to CPU ${cpu}`);
}

/** Leaves these CPUs to the threads of this process that can run nowhere else. */
export function vacateCpus(cpus: readonly number[]): void {
  for (const thread of readdirSync('/proc/self/task').map(Number)) {
    // A thread that has ended meanwhile fails either call, and needs neither.
    const mask = Buffer.alloc(MASK_BYTES);
    libc.schedGetaffinity(thread, MASK_BYTES, mask);
    const others = cpusIn(mask).filter((cpu) => !cpus.includes(cpu));
    if (others.length > 0) libc.schedSetaffinity(thread, MASK_BYTES, maskOf(others));
  }
}

/** As `top -H` and `perf` show it. */
export function nameThread(name: string): void {
  libc.prctl(PR_SET_NAME, name);
}

export const threadId = (): number => libc.syscall(SYSTEM_CALLS.gettid, 0, 0, 0, 0, 0, 0);

/** Of this process. */
export const threadExists = (id: number): boolean =>
  libc.syscall(SYSTEM_CALLS.tgkill, process.pid, id, 0, 0, 0, 0) === 0 || errno() !== Errno.ESRCH;
