/** The calling thread's name and processor. */
import { check, Errno, errno, libc } from './libc.js';

const MASK_BYTES = 128;
const PR_SET_NAME = 15;
export const THREAD_CALLS =
  process.arch === 'x64' ? { __NR_gettid: 186, __NR_tgkill: 234 } : { __NR_gettid: 178, __NR_tgkill: 131 };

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

export const threadId = (): number => libc.syscall(THREAD_CALLS.__NR_gettid, 0, 0, 0, 0, 0, 0);

/** Of this process. */
export const threadExists = (id: number): boolean =>
  libc.syscall(THREAD_CALLS.__NR_tgkill, process.pid, id, 0, 0, 0, 0) === 0 || errno() !== Errno.ESRCH;
