import { expect, test } from 'vitest';
import { replaceConfiguration } from '../../src/command/configuration.js';
import { sessionOf } from '../../src/command/session.js';
import { allowedCpus } from '../../src/linux/thread.js';
import { WorkerRecord } from '../../src/memory/worker-record.js';
import { ethernet, ipv4, udp } from '../../tools/packets.js';
import { background } from '../support/cli.js';
import { openLab } from '../support/hosts.js';
import { inSwitch, ip } from '../support/namespaces.js';
import { Rig } from '../support/rig.js';
import { End, Wires } from '../support/wires.js';

/** Sends numbered datagrams until its input ends, and then says how many. The kernel keeps their order only on one CPU. */
const SENDER = `
  const socket = require('dgram').createSocket('udp4');
  let next = 0;
  const send = () => socket.send(Buffer.from(Uint32Array.of(next++).buffer));
  socket.connect(9, '10.99.0.2', () => {
    const timer = setInterval(() => Array.from({ length: 20 }, send), 1);
    process.stdin.on('end', () => (clearInterval(timer), socket.close(() => console.log('sent', next)))).resume();
    console.log('sending');
  });`;

const PATTERN = [
  { item: 'ipv4', dst: '10.99.0.2' },
  { item: 'udp', dst: 9 },
];
const [CHURN, RELOADS] = [4000, 100];
const stamp = (n) => [
  { action: 'set_ttl', ttl_value: n },
  { action: 'set_tp_src', port: n },
];

/** The rule in the table stamps a packet twice, and the plain one once more. */
function configure({ flow, templates }, n) {
  flow.configure(0, { queues: 1, queueSize: 2 * CHURN + 2 });
  templates.createTable(0, {
    ...{ id: 0, ingress: true, capacity: 2 * CHURN },
    patternTemplates: [templates.createPattern(0, { pattern: PATTERN.map(({ item }) => ({ item, dst: 0 })) })],
    actionTemplates: [templates.createActions(0, { actions: [{ action: 'set_ttl' }, { action: 'set_tp_src' }] })],
  });
  const queue = flow.queue(0, 0);
  queue.create(0, { pattern: PATTERN, actions: stamp(n) });
  expect(queue.pull(1)).toMatchObject([{ id: 0 }]);
  flow.create(1, {
    egress: true,
    pattern: PATTERN.slice(0, 1).concat({ item: 'udp' }),
    actions: [{ action: 'count' }, { action: 'set_tp_dst', port: n }],
  });
  return true;
}

test.for(['xdp', 'tc'])(
  'on %s, numbered packets meet 100 reloads and 400,000 passing rules whole and in order',
  async (hook, context) => {
    const wires = await Wires.open(context, hook);
    const { weir, lab, ends } = wires;
    configure(weir, 2);
    ip(lab, 'left', 'address add 10.99.0.1/24 dev e0\nneighbour add 10.99.0.2 lladdr 02:00:00:00:00:02 dev e0');
    weir.hairpin(0);
    const sender = background(
      ...lab.command('left', 'taskset', '-c', `${allowedCpus()[0]}`, process.execPath, '-e', SENDER),
    );
    await sender.says('sending');

    const [frames, start] = [[], performance.now()];
    for (let n = 2; n <= 2 * RELOADS; n += 2) {
      replaceConfiguration(sessionOf(weir), () => configure(weir, n));
      const queue = weir.flow.queue(0, 0);
      // Each new rule may take the memory of one that has just gone.
      const others = Array.from({ length: CHURN }, (_, dst) =>
        queue.create(0, { pattern: [{ item: 'ipv4', dst }, PATTERN[1]], actions: stamp(255) }, { postpone: true }),
      );
      queue.update(0, 0, { actions: stamp(n + 1) }, { postpone: true });
      for (const id of others) queue.destroy(id, { postpone: true });
      queue.push();
      expect(queue.pull(queue.length).filter(({ error }) => error)).toEqual([]);
      frames.push(...ends[1].take());
    }
    const seconds = (performance.now() - start) / 1000;
    sender.child.stdin.end();
    await sender.says('sent');
    const sent = Number(sender.stdout.match(/sent (\d+)/)[1]);
    await wires.until(() => frames.push(...ends[1].take()) >= sent);
    await context.annotate(`${sent} packets, and ${Math.round((CHURN * RELOADS) / seconds)} rules a second in and out`);

    expect(frames.map((frame) => frame.readUInt32LE(42)).filter((number, n) => number !== n)).toEqual([]);
    expect([frames.length, wires.inKernel(), Number(weir.flow.count(1, 0).hits) > 0]).toEqual([sent, sent, true]);
    const stamps = frames.map((frame) => [frame[22], frame.readUInt16BE(34), frame.readUInt16BE(36)]);
    expect(stamps.filter(([ttl, src, dst]) => ttl !== src || (src & ~1) !== dst)).toEqual([]);
    expect(new Set(stamps.map(([ttl]) => ttl)).size).toBeGreaterThan(20);
  },
);

test('a program tells when it is reading, and what it may have seen is not freed until it has finished', (context) => {
  const lab = openLab(context);
  ip(lab, 'switch', 'link add p0 up type veth peer name e0\nlink set e0 up');
  inSwitch(lab, () => {
    const rig = new Rig({ ports: ['tc:p0'], hairpin: 'on' });
    const { controller } = rig;
    const [{ arena, heap }, { records }] = [controller.engine.memory, controller.memory.kernel];
    const words = () => records.map((record) => arena.get32(record, WorkerRecord.reading));
    rig.script('flow create 0 ingress pattern ipv4 / end actions drop / end');
    const rule = () =>
      rig.flow.create(0, { ingress: true, pattern: [{ item: 'ipv4', dst: 7 }], actions: [{ action: 'drop' }] });
    rig.flow.destroy(0, rule());
    controller.answer({ call: 'start', values: [] });

    // One that it finishes, and one that it hands over.
    const end = new End('e0');
    end.send(ethernet({}, ipv4({}, udp({}))));
    rig.weir.setPaused(true);
    end.send(ethernet({}, ipv4({}, udp({}))));
    expect([rig.drops, words().reduce((a, b) => a + b)]).toEqual([{ rule: 1 }, 4]);

    const before = heap.used;
    arena.set32(records[0], WorkerRecord.reading, words()[0] + 1);
    rig.flow.destroy(0, rule());
    controller.housekeep();
    expect(heap.used).toBeGreaterThan(before);
    arena.set32(records[0], WorkerRecord.reading, words()[0] + 1);
    controller.housekeep();
    expect(heap.used).toBe(before);
    rig.close();
  });
});
