import { describe, expect, test } from 'vitest';
import { instantiate, optimise } from '../../src/codegen/wasm/module.js';
import { runtimeModule } from '../../src/compile/runtime/index.js';
import { Arena } from '../../src/memory/arena.js';
import { CounterPool } from '../../src/memory/counter-pool.js';
import { CacheRecord, FrameCache } from '../../src/memory/frames/cache.js';
import { createFrames, FramePool } from '../../src/memory/frames/pool.js';
import { Heap } from '../../src/memory/heap.js';
import { Reader, Reclaimer } from '../../src/memory/reclaimer.js';
import { OutOfMemoryError } from '../../src/memory/slabs.js';
import { seeded } from '../support/random.js';

const newHeap = (megabytes) => new Heap(Arena.reserve(megabytes * 2 ** 20));

describe('the heap', () => {
  test('hands out zeroed blocks that never overlap, and gets all its room back', () => {
    const [heap, r, blocks] = [newHeap(64), seeded(1), []];
    for (let n = 0; n < 6000; n++) {
      if (blocks.length > 0 && r.chance(0.45)) {
        const [{ bytes, fill }] = blocks.splice(r.below(blocks.length), 1);
        expect(bytes.every((byte) => byte === fill)).toBe(true);
        heap.free(bytes.byteOffset);
      } else {
        const size = 1 + r.below(2 ** r.below(18));
        const bytes = heap.arena.bytes(heap.allocate(size), size);
        expect(bytes.some(Boolean)).toBe(false);
        blocks.push({ bytes: bytes.fill(1 + (n % 255)), fill: 1 + (n % 255) });
      }
    }
    for (const { bytes } of blocks) heap.free(bytes.byteOffset);
    expect(heap.used).toBe(0);
  });

  test('gives the slabs of small blocks to large ones once they are free', () => {
    const heap = newHeap(4);
    const blocks = [];
    expect(() => {
      for (;;) blocks.push(heap.allocate(48));
    }).toThrow(OutOfMemoryError);
    for (const block of blocks) heap.free(block + 20);
    expect(heap.allocate(3 * 2 ** 20)).toBeGreaterThan(0);
  });
});

describe('frames', () => {
  function setUp() {
    const heap = newHeap(128);
    const pool = new FramePool(heap.arena, createFrames(heap, 1024, false));
    const { copyHandles } = instantiate(optimise(runtimeModule()), {
      memory: heap.arena.memory,
      table: new WebAssembly.Table({ element: 'anyfunc', initial: 0 }),
      installParts() {},
    });
    const cache = () => new FrameCache(heap.arena, pool, heap.allocate(CacheRecord.SIZE), copyHandles);
    return { pool, cache, list: heap.allocate(8192), u32: heap.arena.u32 };
  }

  test('have one owner each, whichever cache they pass through', () => {
    const { pool, cache, list, u32 } = setUp();
    const [caches, r, held] = [[cache(), cache()], seeded(2), []];
    for (let n = 0; n < 2000; n++) {
      if (r.chance(0.5))
        held.push(...u32.subarray(list / 4, list / 4 + r.pick(caches).take(r.pick([0, 0, 1, 2]), list, r.below(200))));
      else {
        const some = held.splice(r.below(held.length), r.below(256));
        u32.set(some, list / 4);
        r.pick(caches).give(list, some.length);
      }
      expect(new Set(held).size).toBe(held.length);
    }
    for (const each of caches) each.shrink();
    expect(pool.free + held.length).toBe(pool.total);
  });

  test('cannot be freed twice unnoticed', () => {
    const { pool, list } = setUp();
    pool.give(list, pool.take(0, list, 3));
    expect(() => pool.give(list, 1)).toThrow('freed twice');
  });
});

test('memory is released only after each reader has left the burst that it was in', () => {
  const arena = Arena.reserve(2 ** 16);
  const released = [];
  const reclaimer = new Reclaimer(arena, [64, 128, 192], (address) => released.push(address));
  const [slow, busy] = [new Reader(arena, 64), new Reader(arena, 128)];
  slow.enter();
  busy.enter();
  reclaimer.retire(1);
  reclaimer.collect();
  busy.leave();
  busy.enter();
  reclaimer.retire(2);
  reclaimer.collect();
  expect(released).toEqual([]);
  slow.leave();
  reclaimer.collect();
  expect(released).toEqual([1]);
  busy.leave();
  reclaimer.collect();
  expect(released).toEqual([1, 2]);
});

test("a counter adds up the workers' copies in 64 bits, and is zero when it is used again", () => {
  const heap = newHeap(4);
  const counters = new CounterPool(heap, 2);
  const counter = counters.allocate();
  heap.arena.u64[counter / 8] = 2n ** 60n + 1n;
  heap.arena.u64[(counter + 65536) / 8] = 2n;
  expect(counters.read(counter).hits).toBe(2n ** 60n + 3n);
  counters.free(counter);
  expect(counters.read(counters.allocate())).toEqual({ hits: 0n, bytes: 0n });
});
