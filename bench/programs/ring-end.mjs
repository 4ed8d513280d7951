/** One end of a ring, which moves numbers in bursts of 32. It is JavaScript so that its thread needs no loader. */
import { workerData } from 'node:worker_threads';
import { RingBuffer } from 'ringbuf.js';
import { Ring } from '../../dist/bundle/ring.js';

const { kind, buffer, produces, progress } = workerData;
const ring = kind === 'weir' ? new Ring(buffer) : new RingBuffer(buffer, Int32Array);
const burst = new Int32Array(32);
/** Counting wraps here, where numbers are still small integers. */
const MASK = 2 ** 30 - 1;

function produce(next) {
  for (let n = 0; n < 32; n++) burst[n] = (next + n) & MASK;
  return ring.push(burst);
}

function consume(next) {
  const count = ring.pop(burst);
  if (count > 0 && (burst[0] !== next || burst[count - 1] !== ((next + count - 1) & MASK)))
    throw new Error('a number came out of turn');
  return count;
}

function run(first) {
  let next = first;
  for (let turns = 0; turns < 4096; turns++) next = (next + (produces ? produce(next) : consume(next))) & MASK;
  if (!produces) progress[0] += (next - first) & MASK;
  return next;
}

for (let next = 0; ; ) next = run(next);
