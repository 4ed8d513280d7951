/** Threads' names and processors. */
import { readdirSync } from 'node:fs';
import { check, Errno, errno, libc, SYSTEM_CALLS } from './libc.js';

const MASK_BYTES = 128;
const PR_SET_NAME = 15;

const cpusIn = (mask: Buffer): number[] =>
  Array.from({ length: MASK_BYTES * 8 }, (_, cpu) => cpu).filter((cpu) => mask[cpu >> 3] & (1 << (cpu & 7)));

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
