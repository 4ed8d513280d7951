/**
 * The arena's allocator. Only the control thread uses it, so its books live outside the arena.
 *
 * The arena is cut into 64 KB slabs. A large block is a run of slabs, taken from the lowest gap that fits. Small blocks
 * of one size share a slab, and a slab whose blocks are all free returns to the gaps. A block whose size is a multiple
 * of a power of two is aligned to it, so asking for whole cache lines or pages gives aligned ones.
 */
import type { Arena } from './arena.js';
import { alignUp } from './layout.js';

const SLAB_BITS = 16;
const SLAB = 1 << SLAB_BITS;
const LARGEST_SMALL = SLAB / 4;

/**
 * The part of the arena that no new object and no large block may take. So an operation that has been admitted can finish, and one that
 * removes something has room for the copy by which it does so.
 */
const RESERVE = 1 / 512;

export class OutOfMemoryError extends Error {}

/** Zeroes a freed run of slabs, and may give its pages back to the system. */
export type Wipe = (address: number, size: number) => void;

/** Steps of 16 bytes up to 512, then powers of two. */
function sizeClass(size: number): number {
  return size <= 512 ? Math.max(16, (size + 15) & ~15) : 1 << (32 - Math.clz32(size - 1));
}

export class Heap {
  /** Bytes in live blocks. */
  used = 0;
  private readonly gaps: { first: number; count: number }[];
  /** By size class, the slabs that have room. */
  private readonly open: number[][] = Array.from({ length: LARGEST_SMALL / 16 + 1 }, () => []);
  // By slab.
  private readonly blockSize: Uint32Array;
  private readonly live: Uint16Array;
  private readonly freeList: Uint32Array;
  private readonly placeInOpen: Uint16Array;

  /** The first `reserved` bytes are not the heap's. */
  constructor(
    readonly arena: Arena,
    reserved = SLAB,
    private readonly wipe: Wipe = (address, size) => arena.u8.fill(0, address, address + size),
  ) {
    const slabs = Math.floor(arena.size / SLAB);
    const first = Math.ceil(reserved / SLAB);
    // The last slab stays unused, so that no address plus a length overflows 32 bits.
    this.gaps = [{ first, count: slabs - first - 1 }];
    this.blockSize = new Uint32Array(slabs);
    this.live = new Uint16Array(slabs);
    this.freeList = new Uint32Array(slabs);
    this.placeInOpen = new Uint16Array(slabs);
  }

  /** Call before making an object. It throws if the object's own block would have to come out of the reserve. */
  admit(size: number): void {
    if (size > LARGEST_SMALL || this.open[sizeClass(size) >>> 4].length === 0) this.leaveReserve(1);
  }

  /** A block of zeros. An `urgent` one may come out of the reserve even if it is large. */
  allocate(size: number, urgent = false): number {
    if (size > LARGEST_SMALL && !urgent) this.leaveReserve(Math.ceil(size / SLAB));
    if (size > LARGEST_SMALL) return this.allocateLarge(alignUp(size, SLAB));
    const block = this.allocateSmall(size);
    this.arena.u8.fill(0, block, block + size);
    return block;
  }

  /** A block of at most 16 KB that holds whatever it held before. */
  allocateSmall(wanted: number): number {
    const size = sizeClass(wanted);
    const open = this.open[size >>> 4];
    const slab = open.length > 0 ? open[open.length - 1] : this.openSlab(size);
    const recycled = this.freeList[slab];
    // With an empty free list, the live blocks are exactly the first ones of the slab.
    const block = recycled || slab * SLAB + this.live[slab] * size;
    if (recycled) this.freeList[slab] = this.arena.u32[recycled >>> 2];
    if ((++this.live[slab] + 1) * size > SLAB) open.pop();
    this.used += size;
    return block;
  }

  /** Frees a large block by its start, or a small one by any address inside it. */
  free(address: number): void {
    const slab = address >>> SLAB_BITS;
    const size = this.blockSize[slab];
    if (size === 0) throw new Error(`address ${address} is not allocated`);
    this.used -= size;
    if (size > LARGEST_SMALL) {
      this.releaseSlabs(slab, size / SLAB);
      return;
    }
    const block = address - ((address & (SLAB - 1)) % size);
    const open = this.open[size >>> 4];
    this.arena.u32[block >>> 2] = this.freeList[slab];
    this.freeList[slab] = block;
    if ((this.live[slab]-- + 1) * size > SLAB) this.placeInOpen[slab] = open.push(slab) - 1;
    // One empty slab stays, so that a block that comes and goes does not wipe a slab each time.
    if (this.live[slab] === 0 && open.length > 1) this.closeSlab(slab, open);
  }

  private allocateLarge(size: number): number {
    const slab = this.takeSlabs(size / SLAB);
    this.blockSize[slab] = size;
    this.used += size;
    return slab * SLAB;
  }

  private openSlab(size: number): number {
    const slab = this.takeSlabs(1);
    this.blockSize[slab] = size;
    this.freeList[slab] = 0;
    this.placeInOpen[slab] = this.open[size >>> 4].push(slab) - 1;
    return slab;
  }

  private closeSlab(slab: number, open: number[]): void {
    const last = open[open.length - 1];
    open[this.placeInOpen[slab]] = last;
    this.placeInOpen[last] = this.placeInOpen[slab];
    open.pop();
    this.releaseSlabs(slab, 1);
  }

  private leaveReserve(slabs: number): void {
    if (this.gaps.reduce((sum, { count }) => sum + count, 0) < slabs + Math.floor(this.live.length * RESERVE))
      this.refuse(slabs);
  }

  private refuse(slabs: number): never {
    const megabytes = (bytes: number): number => Math.ceil(bytes / 2 ** 20);
    throw new OutOfMemoryError(
      `the ${megabytes(this.arena.size)} MB of shared memory have no room for ${megabytes(slabs * SLAB)} MB more`,
    );
  }

  private takeSlabs(count: number): number {
    const index = this.gaps.findIndex((gap) => gap.count >= count);
    if (index < 0) this.refuse(count);
    const gap = this.gaps[index];
    gap.first += count;
    gap.count -= count;
    if (gap.count === 0) this.gaps.splice(index, 1);
    return gap.first - count;
  }

  private releaseSlabs(first: number, count: number): void {
    const { gaps } = this;
    this.blockSize[first] = 0;
    this.wipe(first * SLAB, count * SLAB);
    const index = gaps.findLastIndex((gap) => gap.first < first) + 1;
    gaps.splice(index, 0, { first, count });
    for (const left of [index, index - 1]) {
      const [a, b] = [gaps[left], gaps[left + 1]];
      if (a && b && a.first + a.count === b.first) a.count += gaps.splice(left + 1, 1)[0].count;
    }
  }
}
