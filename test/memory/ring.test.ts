import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Ring } from '../../src/memory/ring.js';

test.for([2 ** 31, 2 ** 32])('two threads cross index %i with nothing lost, repeated or reordered', async (edge) => {
  const count = 2_000_000;
  const ring = Ring.create(256, { firstIndex: edge - count / 2 });
  const producer = new Worker(
    `const { module, buffer, count } = require('node:worker_threads').workerData;
     import(module).then(({ Ring }) => {
       const ring = new Ring(buffer);
       const values = Uint32Array.from({ length: count }, (_, n) => n);
       for (let at = 0; at < count; ) at += ring.push(values, at, Math.min(1 + (at % 61), count - at));
       ring.close();
     });`,
    {
      eval: true,
      workerData: { module: new URL('../../dist/bundle/ring.js', import.meta.url).href, buffer: ring.buffer, count },
    },
  );
  await once(producer, 'online');

  const received = new Uint32Array(count + 64);
  let length = 0;
  while (!ring.finished) length += ring.pop(received, length, 1 + (length % 47));
  expect(length).toBe(count);
  expect(received.subarray(0, count).findIndex((value, n) => value !== n)).toBe(-1);
});

test('a ring behaves as a bounded queue', () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: -10, max: 10 })), (steps) => {
      const ring = Ring.create(8, { firstIndex: 2 ** 32 - 5 });
      const model = [];
      for (const [n, step] of steps.entries()) {
        const values = Int32Array.from({ length: Math.abs(step) }, (_, k) => n * 100 + k);
        if (step > 0) {
          const fits = Math.min(step, 8 - model.length);
          expect(ring.push(values)).toBe(fits);
          model.push(...values.subarray(0, fits));
        } else expect([...values.subarray(0, ring.pop(values))]).toEqual(model.splice(0, -step));
        expect(ring.length).toBe(model.length);
      }
    }),
    { seed: 1 },
  );
});

test('a capacity that is not a power of two is refused', () => {
  expect(() => Ring.create(100)).toThrow('power of two');
  expect(() => new Ring(new SharedArrayBuffer(1024))).toThrow('no ring');
});
