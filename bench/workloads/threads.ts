import { Worker } from 'node:worker_threads';
import { RingBuffer } from 'ringbuf.js';
import { Ring } from '../../src/memory/ring.js';
import { pcap } from '../../tools/packets.js';
import { withWeir } from '../contenders.js';
import { countAndRewrite, flows, frame, shuffled, weirRules } from '../flows.js';
import { FORWARDING_CPU, OTHER_CPU, sampleRate } from '../measure.js';
import type { Contender, Workload } from '../workload.js';

/** How threads work together: the ring between two, and two workers beside one. */

const CAPACITY = 2048;

function ringOf(kind: 'weir' | 'ringbuf'): Contender {
  return async (samples) => {
    const buffer =
      kind === 'weir' ? Ring.create(CAPACITY).buffer : RingBuffer.getStorageForCapacity(CAPACITY, Int32Array);
    const progress = new Float64Array(new SharedArrayBuffer(8));
    const ends = [true, false].map(
      (produces) =>
        new Worker(new URL('../programs/ring-end.mjs', import.meta.url), {
          workerData: { kind, buffer, produces, progress },
          execArgv: [],
        }),
    );
    return sampleRate(samples, () => progress[0]).finally(() => Promise.all(ends.map((end) => end.terminate())));
  };
}

export const THREAD_WORKLOADS: Workload[] = [
  {
    name: 'ring',
    title: 'A ring between two threads, in bursts of 32',
    unit: 'M/s',
    needs: [],
    peer: 'ringbuf.js',
    target: { atLeast: 2 },
    prepare: () => ({ weir: ringOf('weir'), peer: ringOf('ringbuf') }),
  },
  {
    name: 'two-workers',
    title: 'Two workers on separate inputs, with 1,000 exact rules',
    unit: 'Mpps',
    needs: [],
    peer: 'one worker',
    target: { atLeast: 1.8 },
    prepare(file) {
      const all = flows(1000);
      const input = `pcap:rx=${file('in.pcap', pcap(shuffled(all).map((each) => frame(each))))},loop`;
      const rules = file('rules.flow', weirRules(all, countAndRewrite));
      const on =
        (...cpus: number[]): Contender =>
        (samples) =>
          withWeir({ ports: [input, 'null', input], workers: cpus.length, cpus }, rules, async (weir) => {
            await weir.start();
            return sampleRate(samples, () => weir.statistics().ports[1].txPackets);
          });
      return { weir: on(FORWARDING_CPU, OTHER_CPU), peer: on(FORWARDING_CPU) };
    },
  },
];
