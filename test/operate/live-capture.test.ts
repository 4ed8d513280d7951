/** A capture that begins or ends while packets are on their way. */

import { expect, onTestFinished, test } from 'vitest';
import { Forwarder } from '../../src/api/forwarder.js';
import type { Capture } from '../../src/api/packets/capture.js';
import { runScript } from '../../src/command/script.js';
import { CapturedOutput } from '../../src/datapath/capture.js';
import { Packet } from '../../src/memory/packet.js';
import { CaptureLease } from '../../src/operate/capture-lease.js';
import { dropOnArrival } from '../../src/ports/port.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { until } from '../support/cli.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const to = (dst) => ethernet({}, ipv4({}, udp({ dst })));
const RULES = `flow create 0 ingress pattern udp dst is 1 / end actions drop / end
  flow create 0 ingress pattern udp dst is 2 / end actions count / end`;
const POINTS = [
  ['drops', 0],
  ['output', 1],
];
const rulesIn = (packets) => packets.map(({ rule }) => rule?.id);

function capturing() {
  const rig = new Rig();
  for (const manager of rig.managers) manager.output = new CapturedOutput(rig.context.capture, manager.output);
  rig.script(RULES);
  return rig;
}

/** Runs `body` the next time that a method is called, before the method. */
function before(object, method, body) {
  object[method] = (...values) => {
    delete object[method];
    body();
    return object[method](...values);
  };
}

test.for(POINTS)('a capture of %s leaves out the packets that met their rules before it began', ([point, rule]) => {
  const rig = capturing();
  let capture: Capture | undefined;
  const begin = () => {
    capture = rig.weir.capture({ point });
  };
  for (const round of ['first', 'after another']) {
    // The packets come in while the earlier capture runs, and meet the rules while none does.
    before(rig.pipeline, 'accept', () => capture?.stop());
    before(rig.pipeline.next, 'accept', begin);
    rig.send([to(1), to(2)]);
    rig.send([to(1), to(2)]);
    expect(rulesIn(capture.receive()), round).toEqual([rule]);
  }
});

test('what a worker was still copying for one capture is not given to the next', () => {
  const rig = capturing();
  const first = rig.weir.capture({ point: 'input' });
  rig.send([to(3)]);
  let second: Capture;
  before(rig.context.capture.ring, 'reserve', () => {
    first.stop();
    second = rig.weir.capture({ point: 'drops' });
  });
  rig.send([to(2)]);
  rig.send([to(1)]);
  expect(first.receive()).toEqual([]);
  expect(second.receive()).toMatchObject([{ data: to(1), rule: { id: 0 }, drop: 'rule' }]);
});

test("a tree's backlog from before a capture is seen as it leaves", () => {
  const rig = capturing();
  rig.script(`add port tm node shaper profile 1 1 0 0 100 0 0 0
    add port tm nonleaf node 1 100 -1 0 1 0 1 1 0 0
    add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
    port tm hierarchy commit 1 no`);
  const waiting = 3 - rig.send([to(2), to(2), to(2)]).length;
  const capture = rig.weir.capture({ point: 'output' });
  rig.send([to(2)]);
  rig.flush();
  expect(waiting).toBeGreaterThan(0);
  expect(rulesIn(capture.receive())).toEqual([...Array(waiting).fill(undefined), 1]);
});

test('a packet that is dropped as it arrives is captured', () => {
  const { weir, context } = new Rig();
  const { arena, frames, burst } = context;
  const capture = weir.capture({ point: 'drops' });
  frames.take(0, burst, 1);
  const packet = arena.u32[burst / 4];
  arena.set32(packet, Packet.data, arena.get32(packet, Packet.buffer));
  arena.set32(packet, Packet.length, 60);
  dropOnArrival(context, 0, burst, 60, 'too-big');
  expect(capture.receive()).toMatchObject([{ port: 0, drop: 'too-big' }]);
});

test('a packet that its file had cut short keeps its original length', () => {
  const rig = new Rig();
  const lease = new CaptureLease(rig.weir);
  const { id } = lease.start({});
  rig.send([{ bytes: to(1), missing: 1000 }]);
  const block = Buffer.from(lease.read(id).blocks, 'base64');
  lease.stop(id);
  expect([block.readUInt32LE(20), block.readUInt32LE(24)]).toEqual([to(1).length, to(1).length + 1000]);
});

test('across the rings between workers, and from the application, every captured packet has its rule', async () => {
  const input = scratch()('in.pcap', pcap([to(1), to(2)]));
  const weir = await Forwarder.open({ ports: [`pcap:rx=${input},loop`, 'null', 'null'], workers: 1, ioWorkers: 1 });
  onTestFinished(() => weir.close());
  expect(runScript(weir, { text: `${RULES}\nflow create 2 egress pattern end actions count / end` })).toEqual([]);
  await weir.start();
  async function firstRules(options, offer = () => {}) {
    const [capture, packets] = [weir.capture(options), []];
    offer();
    await until(() => packets.push(...capture.receive(64)) > 0);
    capture.stop();
    return [...new Set(rulesIn(packets))];
  }
  for (let round = 0; round < 10; round++)
    for (const [point, rule] of POINTS) expect(await firstRules({ point })).toEqual([rule]);
  expect(await firstRules({ point: 'output', port: 2 }, () => weir.transmit(2, [to(3)]))).toEqual([0]);
});
