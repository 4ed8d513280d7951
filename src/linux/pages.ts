/** What the kernel does with the pages under the arena. */
import type { Arena } from '../memory/arena.js';
import { check, errno, libc, pointerInto, SystemError } from './libc.js';

export const PAGE_CONSTANTS = {
  PROT_READ: 1,
  PROT_WRITE: 2,
  MAP_SHARED: 0x01,
  MAP_PRIVATE: 0x02,
  MAP_FIXED: 0x10,
  MAP_ANONYMOUS: 0x20,
  MAP_POPULATE: 0x8000,
  MADV_DONTNEED: 4,
  MADV_HUGEPAGE: 14,
  RLIMIT_MEMLOCK: 8,
};
const K = PAGE_CONSTANTS;
const HUGE_PAGE = 2 ** 21;

/** Large tables are bound by TLB misses without them. A kernel that has none refuses, which does no harm. */
export function preferHugePages(arena: Arena): void {
  libc.madvise(pointerInto(arena, 0), arena.size, K.MADV_HUGEPAGE);
}

/** Zeroes whole pages. A long run goes back to the system; a short one would only split a huge page. */
export function wipePages(arena: Arena, address: number, size: number): void {
  if (size < HUGE_PAGE || libc.madvise(pointerInto(arena, address), size, K.MADV_DONTNEED) < 0) {
    arena.u8.fill(0, address, address + size);
  }
}

function map(arena: Arena, address: number, size: number, flags: number, fd: number, offset: number): void {
  if (
    libc.mmap(pointerInto(arena, address), size, K.PROT_READ | K.PROT_WRITE, flags | K.MAP_FIXED, fd, offset) === -1
  ) {
    throw new SystemError('mapping memory of the kernel', errno());
  }
}

/** Puts a kernel object's pages in the place of some of the arena's. */
export function mapOver(arena: Arena, address: number, size: number, fd: number, offset: number): void {
  map(arena, address, size, K.MAP_SHARED | K.MAP_POPULATE, fd, offset);
}

/** Undoes `mapOver`. `munmap` would leave a hole in the WebAssembly memory. */
export function restorePages(arena: Arena, address: number, size: number): void {
  map(arena, address, size, K.MAP_PRIVATE | K.MAP_ANONYMOUS, -1, 0);
}

/** Raises the locked-memory limit as far as is allowed, and returns it in bytes. */
export function raiseLockLimit(): bigint {
  const limits = new BigUint64Array(2);
  check(libc.getrlimit(K.RLIMIT_MEMLOCK, limits), 'reading the locked-memory limit');
  for (const wanted of [2n ** 64n - 1n, limits[1]]) {
    if (libc.setrlimit(K.RLIMIT_MEMLOCK, BigUint64Array.of(wanted, wanted)) === 0) return wanted;
  }
  return limits[0];
}
