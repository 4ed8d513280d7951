/**
 * A sender on the other core would be slower than the forwarders, so the loop is closed instead: 256 frames are put in
 * once, and go round between the forwarder and the kernel for as long as it runs.
 */
import { closeSync, openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { inNamespace, readLink } from '../../src/linux/interface.js';
import { check, libc, withPointer } from '../../src/linux/libc.js';
import type { Lab } from '../../tools/lab.js';
import { startWeir } from '../contenders.js';
import { flows, frame, shuffled, weirRules } from '../flows.js';
import { inLab, type Job, type Launch, sampleRate } from '../measure.js';
import { startTestpmd } from '../peers/testpmd.js';
import type { Contender, Workload } from '../workload.js';

const AF_PACKET = 17;
const SOCK_RAW = 3;
const FLOWS = flows(1000);

function inject(lab: Lab, name: string): void {
  const namespace = openSync(`/run/netns/${lab.namespace('switch')}`, 'r');
  inNamespace(namespace, () => {
    const socket = check(libc.socket(AF_PACKET, SOCK_RAW, 0), 'opening a packet socket');
    const address = Buffer.alloc(20);
    address.writeUInt16LE(AF_PACKET);
    address.writeInt32LE(readLink(name)?.index ?? 0, 4);
    check(libc.bind(socket, address, address.length), `binding to ${name}`);
    for (const bytes of shuffled(FLOWS)
      .slice(0, 256)
      .map((flow) => frame(flow))) {
      check(
        withPointer(bytes, (pointer) => libc.write(socket, pointer, bytes.length)),
        'injecting',
      );
    }
    libc.close(socket);
  });
  closeSync(namespace);
}

/** Port 0 is a0 and port 1 is a1. Frames come in by a0, and go out by a1 and so back to a0. */
function circulate(start: (launch: Launch) => Promise<Job>): Contender {
  return (samples) =>
    inLab(async (lab, launch) => {
      lab.run('switch', 'ip link add a0 up type veth peer name a1');
      lab.run('switch', 'ip link set a1 up');
      const forwarder = await start(launch);
      inject(lab, 'a1');
      return sampleRate(samples, () => forwarder.received('a0'));
    });
}

export const CLOSED_LOOP_WORKLOADS: Workload[] = [
  {
    name: 'xdp',
    title: 'AF_XDP closed loop, 1,000 rules against none',
    unit: 'Mpps',
    needs: ['root', 'dpdk-testpmd'],
    peer: 'testpmd',
    target: { atLeast: 0.9 },
    prepare(file) {
      const rules = file(
        'rules.flow',
        weirRules(FLOWS, () => 'count / set_mac_src mac_addr 02:00:00:00:00:07 / port_id id 1'),
      );
      return {
        weir: circulate((launch) => startWeir(launch, '--port', 'xdp:a0', 'xdp:a1', '--rules', rules)),
        peer: circulate((launch) =>
          startTestpmd(
            launch,
            [0, 1].map((n) => `net_af_xdp${n},iface=a${n},busy_budget=0`),
          ),
        ),
      };
    },
  },
  {
    name: 'idle',
    title: 'Idle, with an AF_XDP and a TAP port',
    unit: '% of a core',
    needs: ['root'],
    target: { atMost: 2 },
    prepare: () => ({
      weir: (samples) =>
        inLab(async (lab, launch) => {
          const weir = await startWeir(launch, '--port', lab.connect('left', 'veth'), 'tap:right');
          lab.adoptTap('right');
          await sleep(1000);
          const [before, seconds] = [weir.cpuSeconds, 2 * samples];
          await sleep(seconds * 1000);
          return [((weir.cpuSeconds - before) / seconds) * 100];
        }),
    }),
  },
];
