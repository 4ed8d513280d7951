/**
 * Packet and byte counters for rules. Every worker has its own copy of each, COUNTER_STRIDE apart, so counting takes
 * no atomic instruction and workers share no cache line. A reader adds the copies up.
 */
import type { Heap } from './heap.js';
import { layout } from './layout.js';

export const Counter = layout({ packets: 'u64', bytes: 'u64' });
export const COUNTER_STRIDE = 65536;

export interface Count {
  hits: bigint;
  bytes: bigint;
}

/** Belongs to the control thread. */
export class CounterPool {
  private freeList = 0;
  private next = 0;
  private end = 0;

  constructor(
    private readonly heap: Heap,
    private readonly workers: number,
  ) {}

  /** The address of the first worker's copy of a counter that reads zero. */
  allocate(): number {
    const { u32 } = this.heap.arena;
    const recycled = this.freeList;
    if (recycled) {
      this.freeList = u32[recycled >>> 2];
      u32[recycled >>> 2] = 0;
      return recycled;
    }
    if (this.next === this.end) {
      this.next = this.heap.allocate(this.workers * COUNTER_STRIDE);
      this.end = this.next + COUNTER_STRIDE;
    }
    this.next += Counter.SIZE;
    return this.next - Counter.SIZE;
  }

  /** Makes room for this many counters now, so that rules need not wait for it. */
  reserve(count: number): void {
    const counters: number[] = [];
    try {
      while (counters.length < count) counters.push(this.allocate());
    } finally {
      for (const counter of counters.reverse()) this.free(counter);
    }
  }

  /** No worker may still be able to reach the counter. */
  free(counter: number): void {
    const { u32 } = this.heap.arena;
    for (let worker = 0; worker < this.workers; worker++) {
      const first = (counter + worker * COUNTER_STRIDE) >>> 2;
      for (let word = 0; word < Counter.SIZE / 4; word++) u32[first + word] = 0;
    }
    u32[counter >>> 2] = this.freeList;
    this.freeList = counter;
  }

  read(counter: number): Count {
    const count = { hits: 0n, bytes: 0n };
    for (let worker = 0; worker < this.workers; worker++) {
      count.hits += this.heap.arena.get64(counter + worker * COUNTER_STRIDE, Counter.packets);
      count.bytes += this.heap.arena.get64(counter + worker * COUNTER_STRIDE, Counter.bytes);
    }
    return count;
  }
}
