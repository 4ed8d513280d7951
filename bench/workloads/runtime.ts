import { statSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { pcap } from '../../tools/packets.js';
import { flow, flows, frame } from '../flows.js';
import { ensure, inLab, Job, WEIR } from '../measure.js';
import type { Workload } from '../workload.js';
import { closeLoop, loopRules } from './closed-loop.js';

/** What people fear of JavaScript: pauses to collect garbage, and a slow start. */

const COLLECTIONS = fileURLToPath(new URL('../programs/collections.ts', import.meta.url));
const PCAP_HEADER = 24;

function collections(kind: 'pcap' | 'xdp' | 'tap', title: string): Workload {
  return {
    name: `garbage-${kind}`,
    title: `Garbage collections in a worker during a minute of forwarding, ${title}`,
    unit: 'collections',
    needs: ['root', 'tc'],
    target: { atMost: 0 },
    rounds: 1,
    prepare: (file) => ({
      weir: () =>
        inLab(async (lab, launch) => {
          const capture = file('in.pcap', pcap(flows(1000).map((each) => frame(each))));
          const ports = kind === 'pcap' ? [`pcap:rx=${capture},loop`, 'null'] : [`${kind}:a0`, `${kind}:a1`];
          async function start(): Promise<Job> {
            const job = launch([process.execPath, '--import', 'tsx', COLLECTIONS, '60', loopRules(file), ...ports]);
            await job.says('weir: ready');
            return job;
          }
          const job =
            kind === 'pcap' ? await start() : (await closeLoop(lab, kind === 'xdp' ? 'veth' : kind, start)).job;
          await job.exited;
          await job.says('collections: ');
          return [Number(/collections: (\d+)/.exec(job.output)?.[1])];
        }),
    }),
  };
}

export const RUNTIME_WORKLOADS: Workload[] = [
  collections('pcap', 'from a looped capture'),
  collections('xdp', 'over AF_XDP'),
  collections('tap', 'over TAP'),
  {
    name: 'first-packet',
    title: 'From the start of the process to the first packet, with 1,000 rules',
    unit: 's',
    needs: [],
    target: { atMost: 0.5 },
    prepare(file) {
      const [input, output] = [file('in.pcap', pcap([frame(flow(0))])), file('out.pcap')];
      const words = [WEIR, 'run', '--port', `pcap:rx=${input}`, `pcap:tx=${output}`, '--rules', loopRules(file)];
      async function timeOne(): Promise<number> {
        writeFileSync(output, '');
        const [start, job] = [performance.now(), new Job([process.execPath, words])];
        while (statSync(output).size <= PCAP_HEADER && job.child.exitCode === null) await sleep(2);
        const seconds = (performance.now() - start) / 1000;
        await job.exited;
        ensure(statSync(output).size > PCAP_HEADER, job.output);
        return seconds;
      }
      return { weir: async () => [await timeOne(), await timeOne()] };
    },
  },
];
