import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { ADDRESSES, type Lab, type LinkKind, type Side } from '../../tools/lab.js';
import { pcap } from '../../tools/packets.js';
import { startWeir } from '../contenders.js';
import { countAndRewrite, flows, frame, weirRules } from '../flows.js';
import { ensure, FORWARDING_CPU, inLab, type Job, type Launch, OTHER_CPU, until, WEIR } from '../measure.js';
import { OVS_DPDK, Ovs } from '../peers/ovs.js';
import { startTestpmd } from '../peers/testpmd.js';
import type { Contender, Scratch, Workload } from '../workload.js';

/** Two hosts in namespaces, with a forwarder between them. The hosts' programs run on the other core. */

const SIDES = ['left', 'right'] as const;
type Bridge = (lab: Lab, launch: Launch) => Promise<unknown>;

const onHost = (launch: Launch, side: Side, line: string): Job =>
  launch(['taskset', '-c', `${OTHER_CPU}`, ...line.split(' ')], side);

async function outputOf(job: Job): Promise<string> {
  await job.exited;
  return job.output;
}

const weirOver =
  (kind: LinkKind, ...words: string[]): Bridge =>
  async (lab, launch) => {
    const job = await startWeir(
      launch,
      '--port',
      ...SIDES.map((side) => lab.connect(side, kind)),
      '--hairpin',
      'off',
      ...words,
    );
    if (kind === 'tap') for (const side of SIDES) lab.adoptTap(side);
    return job;
  };

const testpmdOverVeth: Bridge = (lab, launch) => {
  for (const side of SIDES) lab.connect(side, 'veth');
  return startTestpmd(
    launch,
    SIDES.map((side, n) => `net_af_xdp${n},iface=${side},busy_budget=0`),
  );
};

/** Its AF_XDP ports need the hosts to finish their own checksums. */
const ovsOver =
  (kind: LinkKind, file: Scratch, settings: string[]): Bridge =>
  async (lab, launch) => {
    const ovs = new Ovs(file);
    await ovs.start(launch, settings);
    for (const [n, side] of SIDES.entries()) {
      lab.connect(side, kind);
      ovs.addPort(n + 1, side, kind === 'tap' ? 'type=tap' : 'type=afxdp options:xdp-mode=native');
      ovs.run(`ovs-ofctl add-flow br0 in_port=${n + 1},actions=output:${2 - n}`);
      if (kind === 'tap') lab.adoptTap(side);
      else lab.run(side, 'ethtool -K eth0 tx off');
    }
    // The main thread is the one that serves TAP ports.
    if (kind === 'tap') execFileSync('taskset', ['-p', '-c', `${FORWARDING_CPU}`, `${ovs.daemon?.child.pid}`]);
    return ovs.daemon as Job;
  };

export function across(
  bridge: Bridge,
  measure: (launch: Launch, samples: number, lab: Lab) => Promise<number[]>,
): Contender {
  return (samples) =>
    inLab(async (lab, launch) => {
      await bridge(lab, launch);
      await until(
        () => spawnSync(...lab.command('left', 'ping', '-c', '1', '-W', '0.2', ADDRESSES.right)).status === 0,
        'an echo',
      );
      return measure(launch, samples, lab);
    });
}

export async function stream(launch: Launch, samples: number): Promise<number[]> {
  await onHost(launch, 'right', 'iperf3 --server --one-off --forceflush').says('listening');
  const { intervals } = JSON.parse(
    await outputOf(onHost(launch, 'left', `iperf3 --client ${ADDRESSES.right} --time ${samples + 1} --json`)),
  );
  return intervals
    .slice(1, samples + 1)
    .map(({ sum }: { sum: { bits_per_second: number } }) => sum.bits_per_second / 1e9);
}

const ECHOES = 2000;

async function roundTrip(launch: Launch, samples: number): Promise<number[]> {
  const report = await outputOf(
    onHost(launch, 'left', `ping -n -i 0.001 -c ${(samples + 1) * ECHOES} ${ADDRESSES.right}`),
  );
  const times = [...report.matchAll(/time=([\d.]+)/g)].map(([, milliseconds]) => 1000 * Number(milliseconds));
  ensure(times.length === (samples + 1) * ECHOES, 'echoes were lost');
  return Array.from(
    { length: samples },
    (_, n) => times.slice((n + 1) * ECHOES, (n + 2) * ECHOES).sort((a, b) => a - b)[0.99 * ECHOES],
  );
}

const [MOST_OFFERED, HALVINGS, TRIAL_SECONDS] = [1_000_000, 6, 2];

/** RFC 2544, section 26.1, with shorter trials: the highest rate, found by halving, at which no frame is lost. */
const losslessRate = (file: Scratch) => async (launch: Launch, _: number, lab: Lab) => {
  const capture = file('in.pcap', pcap(flows(1000).map((each) => frame(each))));
  const arrived = (): number => Number(lab.run('right', 'cat /sys/class/net/eth0/statistics/rx_packets'));
  for (const side of SIDES) lab.run(side, 'ip address flush dev eth0');
  let [passed, failed, best] = [0, MOST_OFFERED, 0];
  for (let trial = 0; trial < HALVINGS; trial++) {
    const [rate, before] = [(passed + failed) / 2, arrived()];
    const pace = `add port tm node shaper profile 1 1 0 0 ${Math.round(rate)} 32 0 1
      add port tm nonleaf node 1 100 -1 0 1 0 1 1 0 0
      add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
      set port tm node depth 1 0 128
      port tm hierarchy commit 1 no`;
    const options = `--rules ${file('pace', pace)} --cpus ${OTHER_CPU} --duration ${TRIAL_SECONDS} --stats-json ${file('sent')}`;
    await launch(
      [process.execPath, WEIR, ...`run --port pcap:rx=${capture},loop xdp:eth0 ${options}`.split(' ')],
      'left',
    ).exited;
    await sleep(100);
    const sent = JSON.parse(readFileSync(file('sent'), 'utf8')).ports[1].txPackets;
    if (arrived() - before < sent) failed = rate;
    else [passed, best] = [rate, Math.max(best, sent / TRIAL_SECONDS)];
  }
  return [best / 1e6];
};

function tcp(kind: LinkKind, name: string, title: string, atLeast: number, offloads = false): Workload {
  return {
    name,
    title: `One TCP stream between namespaces, over ${title}`,
    unit: 'Gbit/s',
    needs: ['root', OVS_DPDK, 'iperf3', 'ethtool'],
    peer: offloads ? 'OVS with its experimental TSO' : 'OVS userspace',
    target: { atLeast },
    prepare: (file) => ({
      weir: across(weirOver(kind), stream),
      peer: across(ovsOver(kind, file, offloads ? ['userspace-tso-enable=true'] : []), stream),
    }),
  };
}

export const HOST_WORKLOADS: Workload[] = [
  tcp('tap', 'tcp-tap', 'TAP', 1.5),
  tcp('tap', 'tcp-tso', 'TAP', 1.5, true),
  tcp('veth', 'tcp-xdp', 'AF_XDP', 1),
  {
    name: 'latency',
    title: 'Round trip over AF_XDP at light load while polling, 99th percentile',
    unit: 'µs',
    needs: ['root', 'dpdk-testpmd', 'ping'],
    peer: 'testpmd',
    target: { atMost: 1.2 },
    prepare: () => ({ weir: across(weirOver('veth', '--poll'), roundTrip), peer: across(testpmdOverVeth, roundTrip) }),
  },
  {
    name: 'lossless',
    title: 'RFC 2544 throughput over AF_XDP, 1,000 rules against none',
    unit: 'Mpps',
    needs: ['root', 'dpdk-testpmd', 'ping'],
    peer: 'testpmd',
    prepare: (file) => ({
      weir: across(
        weirOver('veth', '--poll', '--rules', file('rules.flow', weirRules(flows(1000), countAndRewrite))),
        losslessRate(file),
      ),
      peer: across(testpmdOverVeth, losslessRate(file)),
    }),
  },
];
