/** What becomes of a packet where a tunnel starts or ends. test/kernels has the kernel's own devices at the far end. */
import { expect, test } from 'vitest';
import { be32, ethernet, ipv4, ipv6, ipv6Extension, join, raw, tcp, udp, vlan, vxlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import * as t from '../support/traffic.js';

const link = (payload, fields = {}) => ethernet(fields, payload);
const [PACKET, FRAME] = [ipv4({}, tcp({}, [])), link(ipv4({}, tcp({})))];
const inVxlan = (frame) => udp({ dst: 4789 }, vxlan(1, frame));
const ETH = 'eth src is 02:00:00:00:00:01 dst is 02:00:00:00:00:02';
const ENDS = 'src is 10.0.0.1 dst is 10.0.0.2';

/** `raw_decap` removes the first headers, and `raw_encap` adds the others. */
function rigWith(removed, added = ETH) {
  const rig = new Rig();
  rig.script(`set raw_decap ${removed} / end_set\nset raw_encap ${added} / end_set`);
  return rig;
}

/** RFC 6040, figure 4, by the inner field and then the outer. */
const AFTER = [
  [0, 0, 0, undefined],
  [1, 1, 1, 3],
  [2, 1, 2, 3],
  [3, 3, 3, 3],
];

test.for([
  ['vxlan', 'vxlan_decap', 'eth', (inner) => inVxlan(link(vlan(5, inner))), (inner) => vlan(5, inner)],
  ['nvgre', 'nvgre_decap', 'eth', (inner) => t.nvgre(1, 1, link(inner))],
  ['eth', 'raw_decap / raw_encap', 'eth / IP / udp / gtp', (inner) => udp({ dst: 2152 }, t.gtp(1, 9, inner))],
  ['eth', 'raw_decap / raw_encap', 'eth / IP', (inner) => inner],
  // By size alone.
  ['eth', 'raw_decap', 'eth / IP / udp / vxlan', (inner) => t.erspan(2, link(inner))],
])(
  '%s: %s of %s carries congestion to the inner packet',
  ([pattern, actions, removed, wrap, rest = (inner) => inner]) => {
    for (const [name, outer, inner] of [
      ['ipv4', ipv4, ipv6],
      ['ipv6', ipv6, ipv4],
    ]) {
      const rig = rigWith(removed.replace('IP', name));
      const cases = AFTER.flatMap((row, own) => row.map((result, marks) => ({ own, marks, result })));
      const packet = (ecn) => inner({ tos: 0xb8 + ecn }, udp({}));
      expect(
        rig.under(pattern, actions, ...cases.map(({ own, marks }) => link(outer({ tos: marks }, wrap(packet(own)))))),
      ).toEqual(cases.flatMap(({ result }) => (result === undefined ? [] : [link(rest(packet(result)))])));
      expect(rig.drops).toEqual({ ecn: 1 });
    }
  },
);

test('a congested tunnel delivers what is not IP', () => {
  const arp = link(t.arp('10.0.0.1', '10.0.0.2'));
  expect(new Rig().under('vxlan', 'vxlan_decap', link(ipv4({ tos: 3 }, inVxlan(arp))))).toEqual([arp]);
});

test('a new outer header takes the ECN field of the inner, unless its definition gives one', () => {
  for (const [given, outer] of [
    [0x20, (ecn) => 0x20 + ecn],
    [0x22, () => 0x22],
  ]) {
    const rig = rigWith('eth', `${ETH} / ipv4 ${ENDS} tos is ${given} / gre`);
    const frames = [0, 1, 2, 3].map((ecn) => link(ipv6({ tos: 0xb8 + ecn }, udp({}))));
    expect(rig.under('eth', 'raw_encap', ...frames)).toEqual(
      frames.map((frame, ecn) => link(ipv4({ tos: outer(ecn) }, t.gre({}, t.bridged(frame))))),
    );
  }
});

test('no fragment of a tunnel is decapsulated, though fragments may pass through one', () => {
  const rig = rigWith('eth / ipv4');
  const first = t.piece(inVxlan(FRAME), 0, 64);
  const atomic = link(ipv6({}, t.fragment6(0, 0, inVxlan(FRAME))));
  const inner = link(ipv4({ fragment: 0x2000 }, first));
  expect(
    rig.under(
      'vxlan',
      'vxlan_decap',
      inner,
      link(ipv6({}, t.fragment6(0, 1, first))),
      atomic,
      link(ipv4({}, inVxlan(inner))),
    ),
  ).toEqual([FRAME, inner]);
  const pieces = [0x2000, 3].map((fragment, n) => link(ipv4({ fragment }, t.piece(PACKET, n * 24, 24))));
  expect(rig.under('eth', 'raw_decap / raw_encap', ...pieces)).toEqual([]);
  rig.script('set raw_decap eth / ipv4 / gre / end_set');
  expect(rig.under('eth', 'raw_decap', pieces[1])).toEqual([]);
  expect(rig.drops).toEqual({ fragment: 5 });
});

test('neither padding nor tags go into a tunnel for IP', () => {
  const rig = rigWith('eth', `${ETH} / ipv4 ${ENDS} / udp src is 1000 dst is 2152 / gtp teid is 1`);
  const frames = [PACKET, vlan(5, PACKET), vlan(5, vlan(6, PACKET), 0x88a8)].map((each) =>
    join(link(each), Array(6).fill(9)),
  );
  expect(rig.under('ipv4', 'raw_decap / raw_encap', ...frames)).toEqual(
    Array(3).fill(link(ipv4({}, udp({ dst: 2152, checksum: false }, t.gtp(1, undefined, PACKET))))),
  );
  // Another Ethernet header can announce them.
  expect(rigWith('eth').under('ipv4', 'raw_decap / raw_encap', frames[1])).toEqual([frames[1]]);
  expect(
    rigWith('eth / pppoes').under('pppoes', 'raw_decap / raw_encap', join(link(t.pppoe(1, PACKET)), [9, 9])),
  ).toEqual([link(PACKET)]);
});

test('what follows the end of a datagram stays outside its frame', () => {
  const datagram = raw(join(udp({ dst: 4789, checksum: false }, vxlan(1, FRAME)).bytes(), [9, 9, 9]), { protocol: 17 });
  expect(new Rig().under('vxlan', 'vxlan_decap', link(ipv4({}, datagram)))).toEqual([FRAME]);
});

test('a frame is a frame whatever its address starts with, and a bare packet is not', () => {
  const payloads = [
    ipv4({}, tcp({}, [1, 2, 3, 4])),
    ipv6({}, udp({})),
    t.arp('10.0.0.1', '10.0.0.2'),
    raw(Array(46).fill(1)),
  ];
  // The last two would pass for IP headers that give the first frame's length.
  const frames = ['02:00:00:00:00:12', '42:00:00:00:00:12', '46:00:00:3a:00:12', '62:00:00:00:00:12'].flatMap((dst) =>
    payloads.map((payload) => link(payload, { dst })),
  );
  for (const [removed, wrap] of [
    ['eth / mpls', (bytes) => t.mpls([7], raw(bytes))],
    ['eth / ipv4 / l2tpv3oip', (bytes) => ipv4({}, raw(join(be32(7), bytes), { protocol: 115 }))],
    ['eth / ipv4 / udp', (bytes) => ipv4({}, udp({}, bytes))],
  ]) {
    const rig = rigWith(removed);
    const bare = payloads.slice(0, 2);
    const wrapped = [...frames, ...bare.map((each) => each.bytes())].map((bytes) => link(wrap(bytes)));
    expect(rig.under('eth', 'raw_decap', ...wrapped)).toEqual(frames);
    expect(rig.drops).toEqual({ 'no-link-header': 2 });
    expect(rig.under('eth', 'raw_decap / raw_encap', ...wrapped)).toEqual(
      [...frames.map(t.bridged), ...bare].map((each) => link(each)),
    );
  }
});

test("ERSPAN's header goes with GRE, and a type that Weir does not know is taken for a frame", () => {
  const rig = rigWith('eth / ipv4 / gre');
  const tunnels = [
    ...[1, 2, 3].map((type) => t.erspan(type, FRAME)),
    t.gre({}, raw(FRAME, { etherType: 0x8200 })),
    t.gre({}, PACKET),
  ];
  expect(rig.under('gre', 'raw_decap', ...tunnels.map((each) => link(ipv4({}, each))))).toEqual(Array(4).fill(FRAME));
  expect(rig.drops).toEqual({ 'no-link-header': 1 });
});

test('extension headers go with the IPv6 header of a tunnel', () => {
  const limit = (inner) => ipv6Extension(60, [4, 1, 4, 1, 1, 0], inner);
  const tunnels = [limit(PACKET), t.routing(4, ['2001:db8::2'], 0, limit(PACKET))].map((each) => link(ipv6({}, each)));
  expect(rigWith('eth / ipv6').under('ipv6', 'raw_decap / raw_encap', ...tunnels)).toEqual([
    link(PACKET),
    link(PACKET),
  ]);
  expect(
    rigWith('eth / ipv6').under('ipv6', 'raw_decap', link(ipv6({}, limit(raw(FRAME, { protocol: 143 }))))),
  ).toEqual([FRAME]);
});

test('a GTP message that carries no packet leaves none', () => {
  const rig = rigWith('eth / ipv4 / udp / gtp');
  const endMarker = link(ipv4({}, udp({ dst: 2152 }, join([0x30, 254, 0, 0], be32(1)))));
  expect(rig.under('gtp teid is 1', 'raw_decap / raw_encap', endMarker)).toEqual([]);
  expect(rig.drops).toEqual({ 'no-link-header': 1 });
});

test('a packet that a capture cut short is matched, counted, wrapped and unwrapped by its whole length', () => {
  const rig = new Rig({ ports: ['null', 'null:mtu=1100'] });
  const whole = link(ipv4({}, tcp({ options: Array(12).fill(1) }, Buffer.alloc(934))));
  const wrapped = link(ipv4({}, udp({ dst: 4789, checksum: false }, vxlan(1, whole))));
  const cut = (bytes, length) => ({ bytes: bytes.subarray(0, length), missing: bytes.length - length });
  rig.script(`set raw_encap ${ETH} / ipv4 ${ENDS} / udp src is 1000 dst is 4789 / vxlan vni is 1 / end_set
    flow create 0 ingress pattern tcp dst is 80 / end actions count / raw_encap / end
    flow create 1 ingress pattern vxlan / end actions vxlan_decap / end`);
  expect(rig.pass(cut(whole, 54))).toMatchObject(cut(wrapped, 104));
  expect(rig.pass(cut(join(wrapped, [0, 0, 0, 0]), 104), 1)).toMatchObject(cut(whole, 54));
  expect(rig.flow.count(0, 0).bytes).toBe(1000n);
  expect(rig.weir.statistics().ports.map(({ rxBytes, txBytes }) => [rxBytes, txBytes])).toEqual([
    [1000, 1000],
    [1054, 1050],
  ]);
  expect(rig.pass(cut(link(ipv4({}, udp({}, Buffer.alloc(1200)))), 60))).toBeUndefined();
  expect(rig.drops).toEqual({ 'too-big': 1 });
});
