import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ethernet, ipv4, ipv6, pcap, readPcap, tcp, udp, vlan } from '../../tools/packets.js';
import { example, run, weir } from '../support/cli.js';
import { dataPath, needs } from '../support/needs.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const ROOT = 100;
const MB = 1_000_000;
const frames = new Map();
function frame(queue, length = 1000, ttl = 64) {
  const name = `${queue} ${length} ${ttl}`;
  if (!frames.has(name))
    frames.set(name, ethernet({}, ipv4({ ttl }, udp({ dst: queue, checksum: false }, new Uint8Array(length - 42)))));
  return frames.get(name);
}

/** A node is its id, its parent, and its settings, in which `shape` is a profile. UDP port q leads to leaf q. */
function tree(nodes, prepare = (_) => {}, options = {}) {
  const rig = new Rig(options);
  const { traffic } = rig.weir;
  prepare(traffic);
  for (const [id, parent, { shape = undefined, ...settings } = {}] of nodes) {
    if (shape) traffic.addShaperProfile(1, id, shape);
    traffic.addNode(1, id, { parent, shaper: shape && id, ...settings });
  }
  for (let index = 0; index < 16; index++)
    rig.flow.create(0, {
      ingress: true,
      pattern: [{ item: 'udp', dst: index }],
      actions: [{ action: 'queue', index }],
    });
  traffic.commit(1);
  return Object.assign(rig, { traffic });
}

/** Offers each leaf some megabytes a second of mixed sizes, and gives what each sent a second once the start was over. */
function rates(rig, offered, { seconds = 5, weigh = (length) => length / MB, start = 0 } = {}) {
  const r = seeded(1);
  const packets = Object.entries(offered).flatMap(([queue, rate]: [string, number]) => {
    const own = [];
    for (let time = start; time < start + seconds; time += own.at(-1).bytes.length / (rate * MB))
      own.push({
        time: BigInt(Math.round(time * 1e9)),
        bytes: frame(Number(queue), r.pick([60, 300, 576, 1500, 1500])),
      });
    return own;
  });
  const sent = rig
    .send(packets.sort((a, b) => Number(a.time - b.time)))
    .filter(({ time }) => time > (start + seconds / 5) * 1e9);
  const rateOf = (queue) =>
    sent.reduce((sum, packet) => sum + (packet.queue === Number(queue) ? weigh(packet.bytes.length) : 0), 0) /
    (0.8 * seconds);
  return Object.keys(offered).map(rateOf);
}

function expectNear(actual, expected, tolerance) {
  expect(
    actual.map((value, n) => (Math.abs(value - expected[n]) <= tolerance * expected[n] ? expected[n] : value)),
  ).toEqual(expected);
}

const limit = (megabytes, more = {}) => ({ shape: { peakRate: megabytes * MB, peakSize: 4000, ...more } });

test.for([0.000125, 1.25, 3333, 50_000])('a shaper of %d MB a second holds its rate within 0.1%', (rate) => {
  const rig = tree([
    [ROOT, undefined, limit(rate, { peakSize: 0 })],
    [0, ROOT],
  ]);
  expectNear(rates(rig, { 0: 1.5 * rate }, { seconds: 5 / rate }), [rate], 0.001);
});

test('a shaper counts its length adjustment or packets, and lets its bucket go at once', () => {
  const rig = tree([
    [ROOT],
    [0, ROOT, limit(1, { lengthAdjust: 24 })],
    [1, ROOT, { shape: { peakRate: 1000, packetMode: true } }],
    [2, ROOT, limit(1)],
  ]);
  expectNear(rates(rig, { 0: 2 }, { weigh: (length) => length + 24 }), [MB], 0.001);
  expectNear(rates(rig, { 1: 2 }, { weigh: () => 1, start: 10 }), [1000], 0.001);
  rig.flush();
  const sent = [...rig.send(Array(6).fill({ time: 10n ** 11n, bytes: frame(2) })), ...rig.flush()];
  expect(sent.map(({ time }) => (time - 1e11) / 1e6)).toEqual([0, 0, 0, 0, 1, 2]);
});

const LEVELS = [
  [ROOT, undefined, limit(4)],
  [101, ROOT, { weight: 3 }],
  [102, ROOT],
  [0, 101],
  [103, 101, { weight: 2 }],
  [1, 103, { weight: 7 }],
  [2, 103, { weight: 3 }],
  [3, 102],
];

test('weights share every level within 1%, and what one leaves goes to its siblings', () => {
  expectNear(rates(tree(LEVELS), { 0: 2, 1: 2, 2: 2, 3: 2 }), [1, 1.4, 0.6, 1], 0.01);
  expectNear(rates(tree(LEVELS), { 0: 2, 1: 0.5, 2: 2, 3: 2 }), [1, 0.5, 1.5, 1], 0.01);
  expectNear(rates(tree(LEVELS), { 2: 4, 3: 2 }), [3, 1], 0.01);
});

test('a tree of 16 levels works, with weights by packets', () => {
  const chain = Array.from({ length: 14 }, (_, n) => [ROOT + n + 1, ROOT + n, { packetMode: true }]);
  const [one, three] = rates(
    tree([[ROOT, undefined, limit(2)], ...chain, [0, 114], [1, 114, { weight: 3 }]]),
    { 0: 2, 1: 2 },
    { weigh: () => 1 },
  );
  expectNear([three / one], [3], 0.01);
});

test('a higher priority is never behind a lower one', () => {
  const rig = tree([
    [ROOT, undefined, { ...limit(1), suspended: true }],
    ...[0, 1, 2].map((leaf) => [leaf, ROOT, { priority: 2 - leaf }]),
  ]);
  const r = seeded(2);
  const queues = r.times(300, () => r.below(3));
  expect(rig.send(queues.map((queue) => frame(queue)))).toEqual([]);
  rig.script(`resume port tm node 1 ${ROOT}`);
  expect(rig.flush().map(({ queue }) => queue)).toEqual(queues.sort().reverse());
  expectNear(rates(rig, { 0: 1, 1: 1, 2: 0.6 }, { start: 1 }), [0, 0.4, 0.6], 0.01);
});

test('a committed rate comes first, and a shared shaper limits its nodes together, by their weights', () => {
  const dual = tree([
    [ROOT, undefined, limit(3)],
    [0, ROOT, limit(5, { committedRate: MB, committedSize: 4000 })],
    [1, ROOT],
  ]);
  expectNear(rates(dual, { 0: 3, 1: 3 }), [2, 1], 0.01);
  const share = (traffic) => {
    traffic.addShaperProfile(1, 9, limit(2).shape);
    traffic.setSharedShaper(1, 5, 9);
  };
  const shared = tree(
    [[ROOT], [0, ROOT, { sharedShapers: [5], weight: 3 }], [1, ROOT, { sharedShapers: [5] }], [2, ROOT]],
    share,
  );
  expectNear(rates(shared, { 0: 2, 1: 2 }), [1.5, 0.5], 0.01);
  const [first, second, free] = rates(shared, { 0: 2, 1: 2, 2: 1 }, { start: 20 });
  expectNear([first, second, free], [1.5, 0.5, 1], 0.01);
});

const HELD = [ROOT, undefined, { suspended: true }];

test('tail drop keeps the oldest, head drop the newest, and skip_cman all', () => {
  const rig = tree([HELD, [0, ROOT, { depth: 2 }], [1, ROOT, { depth: 2, congestion: 'head_drop', priority: 1 }]]);
  rig.script('flow create 1 egress pattern ipv4 ttl is 9 / end actions skip_cman / end');
  rig.send([
    ...[0, 1].flatMap((queue) => [1, 2, 3, 4].map((ttl) => frame(queue, 100, ttl))),
    frame(0, 100, 9),
    frame(5),
  ]);
  expect(rig.drops).toEqual({ 'tail-drop': 2, 'head-drop': 2, 'no-leaf': 1 });
  expect(rig.script('show port tm node stats 1 0 1')).toMatch(
    /Pkts dropped \(green\): 2\n.*Pkts queued: 3\n\tBytes queued: 300/s,
  );
  rig.traffic.updateNode(1, ROOT, { suspended: false });
  expect(rig.flush().map(({ bytes }) => bytes[22])).toEqual([1, 2, 9, 3, 4]);
  expect(rig.traffic.counts(1, 0)).toMatchObject({ sent: { packets: 3 }, dropped: { green: { packets: 0 } } });
});

test.for([
  [10, 'green', 0],
  [45, 'green', 0.125],
  [95, 'green', 0.375],
  [121, 'green', 1],
  [45, 'red', 0.9],
])('with %i packets in a shared queue, WRED drops %s ones at %d', ([queued, color, chance]) => {
  const curve = (min, max, maxpInv) => ({ min, max, maxpInv, wqLog2: 2 });
  const prepare = (traffic) => {
    traffic.addWredProfile(1, 1, {
      green: curve(20, 120, 2),
      yellow: curve(0, 1, 1),
      red: curve(0, 50, 1),
      packetMode: true,
    });
    traffic.setSharedWred(1, 1, 1);
  };
  // One leaf stands still, and the other sends at once what it admits.
  const wred = { congestion: 'wred', sharedWred: [1] };
  const rig = tree([[ROOT], [0, ROOT, { ...wred, suspended: true }], [1, ROOT, wred]], prepare);
  rig.script(
    `flow create 1 egress pattern udp dst is 0 / end actions skip_cman / end\nflow create 1 egress pattern end actions color type ${color} / end`,
  );
  rig.send([...Array(queued).fill(frame(0, 60)), ...Array(100).fill(frame(1, 60))]);
  expect(1 - rig.send(Array(20_000).fill(frame(1, 60))).length / 20_000).toBeCloseTo(chance, 1.7);
});

test('a shared WRED context can be removed once no leaf names it, and then its profile', () => {
  const curve = { min: 1, max: 2, maxpInv: 1, wqLog2: 1 };
  const { traffic } = tree([[ROOT], [1, ROOT]]).weir;
  traffic.addWredProfile(1, 1, { green: curve, yellow: curve, red: curve, packetMode: true });
  traffic.setSharedWred(1, 1, 1);
  traffic.addNode(1, 2, { parent: ROOT, congestion: 'wred', sharedWred: [1] });
  expect(() => traffic.removeSharedWred(1, 1)).toThrow('in use');
  traffic.removeNode(1, 2);
  expect(() => traffic.removeWredProfile(1, 1)).toThrow('in use');
  traffic.removeSharedWred(1, 1);
  traffic.removeWredProfile(1, 1);
  expect(() => traffic.removeSharedWred(1, 1)).toThrow('shared WRED context 1');
});

test("a leaf's own WRED counts bytes, and holds the queue between its thresholds", () => {
  const rig = tree([[ROOT, undefined, limit(1)]].concat([[1, ROOT]]));
  rig.script(`add port tm node wred profile 1 7 ${['g', 'y', 'r'].map((color) => `${color} 20000 60000 1 4`).join(' ')}
    add port tm leaf node 1 0 ${ROOT} 0 1 1 -1 2 7 0 0\nport tm hierarchy commit 1 no`);
  rates(rig, { 0: 2 });
  expect(Math.abs(rig.traffic.counts(1, 0).queued.bytes - 40_000)).toBeLessThan(12_000);
  expect(Object.keys(rig.drops)).toEqual(['wred']);
});

test('a port that stands still takes only its share of the frames, and one leaf only half of that', () => {
  const rig = tree([HELD, [0, ROOT, { depth: 1e6 }], [1, ROOT]], undefined, { queueFrames: 1000 });
  rig.send([...Array(20_000).fill(frame(0, 60)), ...Array(2000).fill(frame(1, 9000))]);
  expect([0, 1].map((leaf) => rig.traffic.counts(1, leaf).queued.packets)).toEqual([500, 125]);
  expect(rig.send(Array(2000).fill(frame(0, 9000)), 1)).toHaveLength(2000);
  rig.flush();
  expect(rig.drops).toEqual({ 'port-full': 21_375, suspended: 625 });
});

test('marking goes by colour, and keeps checksums right', () => {
  const rig = tree([[ROOT], [0, ROOT]]);
  rig.script(`flow create 1 egress pattern ipv6 / end actions color type red / end
    set port tm mark vlan_dei 1 0 0 1\nset port tm mark ip_ecn 1 1 0 1\nset port tm mark ip_dscp 1 1 0 1`);
  const packet = (tci, ip, tos, transport) => ethernet({}, vlan(tci, ip({ tos }, transport({ dst: 0 }))));
  const cases = [
    [packet(1, ipv4, 0x21, tcp), packet(1, ipv4, 0x2b, tcp)],
    [packet(1, ipv4, 0x38, tcp), packet(1, ipv4, 0x28, tcp)],
    [packet(1, ipv6, 0x22, udp), packet(0x1001, ipv6, 0x3a, udp)],
  ];
  expect(rig.send(cases.map(([before]) => before)).map(({ bytes }) => bytes)).toEqual(cases.map(([, after]) => after));
});

test('changes of parent, weight and shaper lose nothing and keep the order', () => {
  const rig = tree([
    [ROOT, undefined, limit(1)],
    [101, ROOT],
    [102, ROOT],
    [0, 101],
    [1, 102],
  ]);
  const changes = [
    'parent 1 0 102 0 5',
    'shaper profile 1 1 100',
    'parent 1 102 101 1 1',
    'shaper profile 1 100 -1',
    'shaper profile 1 101 100',
  ];
  const sent = changes.flatMap((change, round) => {
    rig.script(`set port tm node ${change}`);
    return rig.send(
      Array.from({ length: 100 }, (_, n) => ({
        time: BigInt(round * 1e7),
        bytes: frame(n % 2, 1000, round * 50 + (n >> 1)),
      })),
    );
  });
  sent.push(...rig.flush());
  for (const leaf of [0, 1])
    expect(sent.filter(({ queue }) => queue === leaf).map(({ bytes }) => bytes[22])).toEqual([...Array(250).keys()]);
});

test.for([
  ['add port tm nonleaf node 1 5 100 0 1 1 -1 1 0 0', 'node 5: an inner node needs an id above'],
  ['add port tm leaf node 1 16 100 0 1 1 -1 0 0 0 0', "node 16: a leaf's id is its Tx queue"],
  ['add port tm leaf node 1 1 99 0 1 1 -1 0 0 0 0', 'node 1: its parent 99 does not exist'],
  ['add port tm leaf node 1 1 0 0 1 3 -1 0 0 0 0', 'node 1: its parent 0 is a leaf'],
  ['add port tm leaf node 1 1 100 0 1 2 -1 0 0 0 0', 'node 1: it is at level 1, not 2'],
  ['add port tm leaf node 1 1 100 16 1 1 -1 0 0 0 0', 'node 1: priority takes a number from 0 to 15'],
  ['add port tm leaf node 1 1 100 0 1 1 7 0 0 0 0', 'node 1: port 1 has no shaper profile 7'],
  ['add port tm nonleaf node 1 200 -1 0 1 0 -1 1 0 0', 'already has a root'],
  ['set port tm node parent 1 101 101 0 1', 'loop'],
  ['add port tm node shaper profile 1 2 5 0 4 0 0 0', 'committed rate 5 is above the peak rate 4'],
  ['add port tm node wred profile 1 1 g 5 4 1 1 y 1 2 1 1 r 1 2 1 1', 'green min'],
  ['del port tm node shaper profile 1 100', 'in use by node 100'],
  ['del port tm node 1 101', 'in use by its child 0'],
  ['del port tm node 1 0\nport tm hierarchy commit 1 yes', 'the tree has no leaf'],
])('%s is refused, and the tree runs on', ([command, cause]) => {
  const rig = tree([
    [ROOT, undefined, limit(1)],
    [101, ROOT],
    [0, 101],
  ]);
  expect(rig.refusal(command)).toContain(cause);
  expect([rig.send(Array(10).fill(frame(0))).length, rig.flush().length]).toEqual([4, 6]);
});

test('65,536 leaves take turns', () => {
  const count = 65_536;
  const rig = new Rig({ queues: count });
  const leaves = Array.from({ length: count }, (_, id) => [id, { parent: count + 1 + (id >> 8) }]);
  rig.weir.traffic.addNodes(1, [
    [count, { suspended: true }],
    ...Array.from({ length: 256 }, (_, n) => [count + 1 + n, { parent: count }]),
    ...leaves,
  ]);
  rig.script(
    `port tm hierarchy commit 1 no\nflow create 0 ingress pattern end actions rss func simple_xor types udp l4-dst-only l3-src-only end / end`,
  );
  const packet = (n) => ethernet({}, ipv4({ src: n }, udp({ dst: 0, checksum: false }, [])));
  rig.send(Array.from({ length: count }, (_, n) => packet(n)));
  rig.script(`resume port tm node 1 ${count}`);
  expect(new Set(rig.flush().map(({ queue }) => queue)).size).toBe(count);
});

test('the commands that show things', () => {
  const rig = tree([[ROOT], [0, ROOT, { priority: 2 }]]);
  const text = rig.script(
    ['cap 1', 'level cap 1 1', 'node cap 1 0', 'node type 1 0', 'node 1 100']
      .map((rest) => `show port tm ${rest}\n`)
      .concat('show port meter cap 1')
      .join(''),
  );
  for (const line of [
    'cap.n_levels_max 16',
    'cap.n_nodes_leaf_max 16',
    'cap.leaf.cman_head_drop_supported 1',
    '\nleaf node',
    'Num Strict Priorities: 3',
    'cap.stats_mask ff',
  ])
    expect(text).toContain(line);
});

test.for(['1', '2'])('the subscriber example shapes a replay on %s workers, until its leaves are empty', (workers) => {
  const file = scratch();
  const to = (dst, tos = 0) => ethernet({}, ipv4({ dst, tos }, udp({}, new Uint8Array(1184))));
  const packets = Array.from({ length: 1500 }, (_, n) => ({
    time: 10n ** 9n,
    bytes: [to('10.0.0.1'), to('10.0.0.2'), to('10.0.0.1', 0xb8)][n % 50 === 0 ? 2 : n % 2],
  }));
  const ports = [`pcap:rx=${file('in.pcap', pcap(packets))}`, `pcap:tx=${file('out.pcap')}`];
  run('--port', ...ports, '--rules', example('subscribers.flow'), '--workers', workers);
  const sent = readPcap(readFileSync(file('out.pcap')));
  const endOf = (test) => Number(sent.findLast(({ bytes }) => test(bytes)).time) / 1e9 - 1;
  // 1,250 bytes on the wire each. Subscriber 1 has 20 Mbit/s and sends 720 and 20 of its 30 voice packets; 2 has 10 and sends 750.
  expect(sent).toHaveLength(1490);
  expectNear([endOf((bytes) => bytes[33] === 1), endOf((bytes) => bytes[33] === 2)], [0.365, 0.74], 0.001);
  expect(endOf((bytes) => bytes[15] === 0xb8)).toBeLessThan(0.011);
});

test('the published meter and tm commands all parse', (context) => {
  needs(context, 'data');
  const lines = readFileSync(dataPath('commands.tsv'), 'utf8').match(/(?<=\t)(\w+ )?port (meter|tm) .*/g);
  const { stderr } = weir('check', '--ports', '8', '--queues', '8', scratch()('published.flow', lines.join('\n')));
  expect(lines.length).toBeGreaterThan(50);
  expect(stderr.match(/error: (unknown|unexpected|the command|\S+ takes).*/g)).toBeNull();
});
