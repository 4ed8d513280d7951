/** What the kernel does with the pages under the arena. */
import type { Arena } from '../memory/arena.js';
import { check, errno, libc, pointerInto, SystemError } from './libc.js';

const PROT_READ_WRITE = 3;
const MAP_SHARED = 0x01;
const MAP_PRIVATE = 0x02;
const MAP_FIXED = 0x10;
const MAP_ANONYMOUS = 0x20;
const MAP_POPULATE = 0x8000;
const MADV_DONTNEED = 4;
const MADV_HUGEPAGE = 14;
const RLIMIT_MEMLOCK = 8;
const HUGE_PAGE = 2 ** 21;

/** Large tables are bound by TLB misses without them. A kernel that has none refuses, which does no harm. */
export function preferHugePages(arena: Arena): void {
  libc.madvise(pointerInto(arena, 0), arena.size, MADV_HUGEPAGE);
}

/** Zeroes whole pages. A long run goes back to the system; a short one would only split a huge page. */
export function wipePages(arena: Arena, address: number, size: number): void {
  if (size < HUGE_PAGE || libc.madvise(pointerInto(arena, address), size, MADV_DONTNEED) < 0) {
    arena.u8.fill(0, address, address + size);
  }
}

function map(arena: Arena, address: number, size: number, flags: number, fd: number, offset: number): void {
  if (libc.mmap(pointerInto(arena, address), size, PROT_READ_WRITE, flags | MAP_FIXED, fd, offset) === -1) {
    throw new SystemError('mapping a ring', errno());
  }
}

/** Puts a kernel object's pages in the place of some of the arena's. */
export function mapOver(arena: Arena, address: number, size: number, fd: number, offset: number): void {
  map(arena, address, size, MAP_SHARED | MAP_POPULATE, fd, offset);
}

/** Undoes `mapOver`. `munmap` would leave a hole in the WebAssembly memory. */
export function restorePages(arena: Arena, address: number, size: number): void {
  map(arena, address, size, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/** Raises the locked-memory limit as far as is allowed, and returns it in bytes. */
export function raiseLockLimit(): bigint {
  const limits = new BigUint64Array(2);
  check(libc.getrlimit(RLIMIT_MEMLOCK, limits), 'reading the locked-memory limit');
  for (const wanted of [2n ** 64n - 1n, limits[1]]) {
    if (libc.setrlimit(RLIMIT_MEMLOCK, BigUint64Array.of(wanted, wanted)) === 0) return wanted;
  }
  return limits[0];
}
