/** How exact shapers and meters are on real traffic between namespaces. */
import { setTimeout as sleep } from 'node:timers/promises';
import { ADDRESSES, type Lab } from '../../tools/lab.js';
import { pcap } from '../../tools/packets.js';
import { startWeir, withWeir } from '../contenders.js';
import { flows, frame } from '../flows.js';
import { ensure, FORWARDING_CPU, inLab, type Job, type Launch, OTHER_CPU } from '../measure.js';
import type { Scratch, Workload } from '../workload.js';

const RATE = 12_500_000;
const SECONDS = 4;

const RULES = `add port tm node shaper profile 1 1 0 0 ${RATE} 3000 0 0
add port tm nonleaf node 1 100 -1 0 1 0 1 2 0 0
add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
add port tm leaf node 1 1 100 1 3 1 -1 0 0 0 0
add port tm leaf node 1 2 100 1 1 1 -1 0 0 0 0
port tm hierarchy commit 1 yes
flow create 0 ingress pattern tcp dst is 5201 / end actions queue index 1 / end
flow create 0 ingress pattern tcp dst is 5202 / end actions queue index 2 / end`;

const elsewhere = (line: string): string[] => ['taskset', '-c', `${OTHER_CPU}`, ...line.split(' ')];

/** Runs `body` while two iperf3 flows fill the shaper. It gets their servers. */
function underLoad<T>(file: Scratch, body: (lab: Lab, launch: Launch, servers: Job[]) => Promise<T>): Promise<T> {
  return inLab(async (lab, launch) => {
    await startWeir(
      launch,
      '--port',
      lab.connect('left', 'veth'),
      lab.connect('right', 'veth'),
      '--rules',
      file('rules.flow', RULES),
    );
    const servers = [5201, 5202].map((port) => launch(elsewhere(`iperf3 -s -p ${port} -f k --forceflush`), 'right'));
    for (const server of servers) await server.says('listening');
    for (const port of [5201, 5202])
      launch(elsewhere(`iperf3 -c ${ADDRESSES.right} -p ${port} -t ${SECONDS + 4}`), 'left');
    await sleep(1500);
    return body(lab, launch, servers);
  });
}

/** By how many percent a count's growth misses a rate. */
async function rateError(count: () => number, rate: number): Promise<number[]> {
  const [before, start] = [count(), performance.now()];
  await sleep(SECONDS * 1000);
  return [100 * Math.abs((count() - before) / ((performance.now() - start) / 1000) / rate - 1)];
}

function live(
  name: string,
  title: string,
  unit: string,
  atMost: number,
  measure: (file: Scratch) => Promise<number[]>,
): Workload {
  return {
    name,
    title,
    unit,
    needs: ['root', 'iperf3', 'ping'],
    target: { atMost },
    prepare: (file) => ({ weir: () => measure(file) }),
  };
}

export const LIVE_QOS_WORKLOADS = [
  live('live-rate', 'iperf3 through a 100 Mbit/s shaper: error of the rate on the wire', '%', 2, (file) =>
    underLoad(file, (_lab, _launch, [server]) => rateError(() => server.received('eth0', 'bytes'), RATE)),
  ),
  live('live-share', 'Two iperf3 flows weighted 3 to 1: error of their ratio', '%', 2, (file) =>
    underLoad(file, async (_lab, _launch, servers) => {
      await sleep(SECONDS * 1000);
      const [heavy, light] = servers.map(({ output }) =>
        Array.from(output.matchAll(/(\d+) Kbits/g))
          .slice(1, SECONDS + 1)
          .reduce((sum, [, rate]) => sum + Number(rate), 0),
      );
      return [100 * Math.abs(heavy / light / 3 - 1)];
    }),
  ),
  live('live-ping', 'Ping in a priority class beside them: 99th percentile', 'ms', 2, (file) =>
    underLoad(file, async (_, launch) => {
      const ping = launch(elsewhere(`ping -c 800 -i 0.005 -w ${SECONDS + 2} ${ADDRESSES.right}`), 'left');
      await ping.exited;
      const times = Array.from(ping.output.matchAll(/time=([\d.]+)/g), ([, time]) => Number(time)).sort(
        (a, b) => a - b,
      );
      ensure(times.length > 400, `ping got too few answers:\n${ping.output.slice(-200)}`);
      return [times[Math.ceil(times.length * 0.99) - 1]];
    }),
  ),
  live('live-meter', 'A meter that two workers share: error of its rate', '%', 1, (file) => {
    const input = `pcap:rx=${file('in.pcap', pcap(flows(100).map((flow) => frame(flow))))},loop`;
    const rules = `add port meter profile srtcm_rfc2697 0 1 ${RATE} 100000 0 0
      add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
      create port meter 0 1 1 1 yes 0xff 0 g 0
      flow create 0 transfer pattern end actions meter mtr_id 1 / port_id id 2 / end`;
    const options = { ports: [input, input, 'null'], workers: 2, ioWorkers: 0, cpus: [FORWARDING_CPU, OTHER_CPU] };
    return withWeir(options, file('rules.flow', rules), async (weir) => {
      await weir.start();
      await sleep(500);
      return rateError(() => weir.statistics().ports[2].txBytes, RATE);
    });
  }),
];
