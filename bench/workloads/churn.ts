/** Forwarding while rules come and go. */
import { pcap } from '../../tools/packets.js';
import { withWeir } from '../contenders.js';
import { flow, flows, frame, shuffled } from '../flows.js';
import { ensure, sampleRate } from '../measure.js';
import { createFlowTable, fillTable, patternOf } from '../rule-sets.js';
import type { Contender, Workload } from '../workload.js';

const STANDING = 1000;
const PASSING = 10_000;

/** Adds `perSecond` rules a second to the table that the traffic uses, and removes as many. */
function forwarding(capture: string, perSecond: number): Contender {
  return (samples) =>
    withWeir(
      { ports: [`pcap:rx=${capture},loop`, 'null'] },
      () => {},
      async (weir) => {
        const table = createFlowTable(weir, 2 * PASSING, [
          { action: 'count' },
          { action: 'set_ipv4_dst', ipv4_addr: '192.0.2.1' },
        ]);
        fillTable(weir, table, flows(STANDING + PASSING));
        await weir.start();
        const [queue, start, memory] = [weir.flow.queue(0, 0), performance.now(), weir.statistics().memory.used];
        const due = (): number => ((performance.now() - start) / 1000) * perSecond;
        let changed = 0;
        const timer = setInterval(() => {
          ensure(!queue.pull().some(({ error }) => error), 'a change failed');
          for (const end = due(); changed < end && queue.length + 2 <= queue.size; changed++) {
            queue.create(table, { pattern: patternOf(flow(STANDING + PASSING + changed)) }, { postpone: true });
            queue.destroy(STANDING + changed, { postpone: true });
          }
          queue.push();
        }, 5);
        const rates = await sampleRate(samples, () => weir.statistics().ports[1].txPackets).finally(() =>
          clearInterval(timer),
        );
        ensure(changed >= 0.97 * due(), `only ${changed} of ${due()} changes were made`);
        ensure(weir.statistics().memory.used < memory + 2 ** 20, 'the memory in use grew');
        return rates;
      },
    );
}

export const CHURN_WORKLOADS: Workload[] = [
  {
    name: 'churn',
    title: 'Forwarding while 100,000 rules a second are added and removed',
    unit: 'Mpps',
    needs: [],
    peer: 'no changes',
    target: { atLeast: 0.85 },
    prepare(file) {
      const capture = file('in.pcap', pcap(shuffled(flows(STANDING)).map((each) => frame(each))));
      return { weir: forwarding(capture, 100_000), peer: forwarding(capture, 0) };
    },
  },
];
