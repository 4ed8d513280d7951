/**
 * Checksums that a sender on this machine left to its hardware. Each frame is built whole, and then put in the state in which
 * Linux hands it to a device: test/kernels/tunnels.test.ts has the kernel itself do that.
 */
import { expect, test } from 'vitest';
import { be32, checksum, ethernet, icmp, ipv4, ipv6, join, raw, tcp, udp, vxlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import * as t from '../support/traffic.js';

const link = (payload) => ethernet({}, payload);
const SEGMENT = tcp({}, Buffer.from('only the innermost checksum is left'));

/** The frame with the checksum of its last `size` bytes unfinished. The field then holds what the rest must be summed with. */
function unfinished(frame, size = SEGMENT.bytes().length, at = 16) {
  const bytes = join(frame);
  const start = bytes.length - size;
  bytes.writeUInt16BE(checksum(frame.subarray(start)), start + at);
  return bytes;
}

const over = (dst, build) => (inner, summed) => ipv4({}, udp({ dst, checksum: summed }, build(inner)));
const inVxlan = (inner) => vxlan(1, link(inner));

const TUNNELS = {
  ...t.WRAPPERS,
  vxlan: over(4789, inVxlan),
  'vxlan on another port': over(8472, inVxlan),
  'vxlan over ipv6': (inner) => ipv6({}, udp({ dst: 4789 }, inVxlan(inner))),
  'vxlan-gpe': over(4790, (inner) => t.gpe(1, t.nsh(1, inner))),
  geneve: over(6081, (inner) => t.geneve(1, [[1, 1, be32(1)]], inner)),
  'geneve on another port': over(7000, (inner) => t.geneve(1, [[1, 1, be32(1)]], t.bridged(link(inner)))),
  gtp: over(2152, (inner) => t.gtp(1, 9, inner)),
  l2tp: over(1701, (inner) => t.l2tp({ session: 1 }, inner)),
  'mpls over udp': over(6635, (inner) => t.mpls([7], inner).bytes()),
  'gre over udp': over(4754, (inner) => t.gre({}, inner).bytes()),
  gre: (inner, summed) => ipv4({}, t.gre({ summed, key: 1 }, inner)),
  gretap: (inner, summed) => ipv6({}, t.gre({ summed }, t.bridged(link(t.WRAPPERS.pppoe(inner))))),
  ...Object.fromEntries([1, 2, 3].map((type) => [`erspan ${type}`, (inner) => ipv4({}, t.erspan(type, link(inner)))])),
  'ip in ip': (inner) => ipv4({}, inner),
  'mpls in ip': (inner) => ipv4({}, t.mpls([7], inner)),
  srv6: (inner) => ipv6({}, t.routing(4, ['2001:db8::5', '2001:db8::6'], 1, inner)),
  l2tpv3: (inner) => ipv4({}, raw(join(be32(7), be32(9), link(inner)), { protocol: 115 })),
  'two deep': (inner, summed) =>
    over(4789, inVxlan)(over(6081, (each) => t.geneve(1, [], each))(inner, !summed), summed),
};

const PACKETS = [
  ipv4({}, SEGMENT),
  ipv6({}, SEGMENT),
  t.sourceRouted({}, ['192.0.2.1'], 1, SEGMENT),
  ...[0, 3, 4].map((type) => ipv6({}, t.routing(type, ['2001:db8::5', '2001:db8::6'], 1, SEGMENT))),
];

test('it is finished under every encapsulation, with and without a checksum on the way', () => {
  const rig = new Rig();
  for (const [name, wrap] of Object.entries({ none: (inner) => inner, ...TUNNELS })) {
    const frames = PACKETS.flatMap((inner) => [false, true].map((summed) => link(wrap(inner, summed))));
    expect(rig.finishChecksums([...frames.map((frame) => unfinished(frame)), ...frames]), name).toEqual([
      ...frames,
      ...frames,
    ]);
  }
});

test('a checksum on the way proves it in a tunnel of any kind, and one that is right as it is proves the opposite', () => {
  const rig = new Rig();
  const unknown = link(ipv4({}, udp({ dst: 40_001 }, join(Buffer.from('any header'), link(PACKETS[0])))));
  expect(rig.finishChecksums([unfinished(unknown)])).toEqual([unknown]);
  const captured = unfinished(link(PACKETS[0]));
  const lookalikes = [
    udp({ dst: 4789 }, vxlan(1, captured)),
    udp({ dst: 40_001 }, vxlan(1, captured)),
    udp({ dst: 40_001, checksum: false }, join(Buffer.from('any text'), captured)),
    udp({ dst: 40_001, checksum: false }, captured.subarray(14)),
    t.gre({ summed: true }, t.bridged(captured)),
    tcp({ dst: 4789 }, vxlan(1, captured)),
    icmp(3, 3, join(be32(0), captured.subarray(14))),
  ].map((payload) => link(ipv4({}, payload)));
  expect(rig.finishChecksums(lookalikes)).toEqual(lookalikes);
  // The datagram's own is unfinished, and what it holds is only data.
  expect(rig.finishChecksums([unfinished(lookalikes[0], lookalikes[0].length - 34, 6)])).toEqual([lookalikes[0]]);
});

test("GRE's own checksum and the CRC of SCTP are left as 0", () => {
  const [gre, sctp] = [t.gre({ summed: true }, ipv4({}, icmp(8))), t.sctp(1, 2)].map((each) => link(ipv4({}, each)));
  expect(new Rig().finishChecksums([join(gre).fill(0, 38, 40), join(sctp).fill(0, 42, 46)])).toEqual([gre, sctp]);
});

test('a corrupt packet stays corrupt, a fragment stays as it is, and padding is not summed', () => {
  const rig = new Rig();
  const frame = link(PACKETS[0]);
  const fragment = unfinished(link(ipv4({ fragment: 0x2000 }, SEGMENT)));
  const others = [
    join(frame).fill(9, 60, 61),
    link(ipv4({}, t.sctp(1, 2))).fill(9, 60, 61),
    fragment,
    unfinished(frame).subarray(0, -1),
  ];
  expect(rig.finishChecksums([...others, join(unfinished(frame), [9, 9])])).toEqual([...others, join(frame, [9, 9])]);
});
