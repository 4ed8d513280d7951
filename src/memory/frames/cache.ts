import type { Arena } from '../arena.js';
import { bytes, layout } from '../layout.js';
import type { FramePool } from './pool.js';

const CAPACITY = 512;
const REFILL = 128;
export const MOST_AT_ONCE = 256;

export const CacheRecord = layout({ count: 'u32', stack: bytes(CAPACITY * 4, 4) });

/** Copies a list, and returns its highest handle. */
export type CopyHandles = (to: number, from: number, count: number) => number;

/**
 * One thread's stack of free standard frames. The frames that it freed last are the next that it uses, while they are
 * still in the processor's cache, and the pool is touched only when the stack runs empty or full.
 */
export class FrameCache {
  private readonly stack: number;
  /** Handles from here up are of larger frames, which go straight to the pool. */
  private readonly firstLarge: number;

  constructor(
    private readonly arena: Arena,
    readonly pool: FramePool,
    private readonly record: number,
    private readonly copy: CopyHandles,
  ) {
    this.stack = record + CacheRecord.stack.offset;
    this.firstLarge = pool.classes[1].descriptors;
  }

  /** Fills a list with up to `wanted` frames of a class (at most MOST_AT_ONCE), and returns how many there were. */
  take(size: number, list: number, wanted: number): number {
    if (size > 0) return this.pool.take(size, list, wanted);
    const { arena } = this;
    let held = arena.get32(this.record, CacheRecord.count);
    if (held < wanted) held += this.pool.take(0, this.stack + held * 4, wanted + REFILL - held);
    const count = Math.min(wanted, held);
    if (count === 1) arena.i32[list >>> 2] = arena.i32[(this.stack >>> 2) + held - 1];
    else this.copy(list, this.stack + (held - count) * 4, count);
    arena.set32(this.record, CacheRecord.count, held - count);
    return count;
  }

  /** Takes ownership of the frames in a list. */
  give(list: number, count: number): void {
    if (count > MOST_AT_ONCE) {
      this.pool.give(list, count);
      return;
    }
    const { arena, firstLarge } = this;
    const { i32 } = arena;
    if (arena.get32(this.record, CacheRecord.count) + count > CAPACITY) this.shrink(REFILL);
    const bottom = this.stack >>> 2;
    let top = bottom + arena.get32(this.record, CacheRecord.count);
    if (this.copy(top * 4, list, count) < firstLarge) top += count;
    else {
      for (let at = list >>> 2, end = at + count; at < end; at++) {
        if (i32[at] < firstLarge) i32[top++] = i32[at];
        else this.pool.give(at * 4, 1);
      }
    }
    arena.set32(this.record, CacheRecord.count, top - bottom);
  }

  /** Returns all but `keep` frames to the pool. */
  shrink(keep = 0): void {
    const held = this.arena.get32(this.record, CacheRecord.count);
    if (held <= keep) return;
    this.arena.set32(this.record, CacheRecord.count, keep);
    this.pool.give(this.stack + keep * 4, held - keep);
  }
}
