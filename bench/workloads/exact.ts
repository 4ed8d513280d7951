/** Exact 5-tuple rules that count and rewrite, from a looped capture to a null port. */
import { pcap } from '../../tools/packets.js';
import { checked, expectFrames, loopToNull, replay } from '../contenders.js';
import { countAndRewrite, flows, frame, ovsRules, shuffled, weirRules } from '../flows.js';
import { inLab, sampleRate } from '../measure.js';
import { OVS_DPDK, Ovs } from '../peers/ovs.js';
import type { Workload } from '../workload.js';

function exact(name: string, count: number, atLeast: number): Workload {
  return {
    name,
    title: `${count.toLocaleString('en')} exact rules, count and rewrite`,
    unit: 'Mpps',
    needs: ['root', OVS_DPDK],
    peer: 'OVS-DPDK',
    target: { atLeast },
    prepare(file) {
      const all = flows(count);
      const capture = file('in.pcap', pcap(shuffled(all).map((flow) => frame(flow))));
      const rules = file('rules.flow', weirRules(all, countAndRewrite));
      return {
        weir: checked(loopToNull(capture, rules), async () => {
          await replay(capture, rules, file('out.pcap'));
          expectFrames(
            'Weir',
            file('out.pcap'),
            shuffled(all).map((flow) => frame({ ...flow, dst: flow.target })),
          );
        }),
        peer: (samples) =>
          inLab(async (_, launch) => {
            const ovs = new Ovs(file);
            await ovs.start(launch);
            ovs.run(`ovs-ofctl --bundle add-flows br0 ${file('rules.ovs', ovsRules(all))}`);
            ovs.addPort(2, 'out', 'type=dpdk options:dpdk-devargs=net_null0,no-rx=1');
            ovs.addPort(1, 'in', `type=dpdk options:dpdk-devargs=net_pcap0,rx_pcap=${capture},infinite_rx=1`);
            return sampleRate(samples, () => ovs.sent(2));
          }),
      };
    },
  };
}

export const EXACT_WORKLOADS = [exact('exact-1k', 1000, 3)];
