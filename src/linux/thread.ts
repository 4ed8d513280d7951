/** The calling thread's name and processor. */
import { check, Errno, errno, libc, SYSTEM_CALLS } from './libc.js';

const MASK_BYTES = 128;
const PR_SET_NAME = 15;

export function allowedCpus(): number[] {
  const mask = Buffer.alloc(MASK_BYTES);
  check(libc.schedGetaffinity(0, MASK_BYTES, mask), 'reading the CPU affinity');
  return Array.from({ length: MASK_BYTES * 8 }, (_, cpu) => cpu).filter((cpu) => mask[cpu >> 3] & (1 << (cpu & 7)));
}

export function pinThread(...cpus: number[]): void {
  const mask = Buffer.alloc(MASK_BYTES);
  for (const cpu of cpus) mask[cpu >> 3] |= 1 << (cpu & 7);
  check(libc.schedSetaffinity(0, MASK_BYTES, mask), `pinning a thread to CPU ${cpus.join(', ')}`);
}

/** As `top -H` and `perf` show it. */
export function nameThread(name: string): void {
  libc.prctl(PR_SET_NAME, name);
}

export const threadId = (): number => libc.syscall(SYSTEM_CALLS.gettid, 0, 0, 0, 0, 0, 0);

/** Of this process. */
export const threadExists = (id: number): boolean =>
  libc.syscall(SYSTEM_CALLS.tgkill, process.pid, id, 0, 0, 0, 0) === 0 || errno() !== Errno.ESRCH;
