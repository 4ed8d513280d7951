/** A rewrite keeps everything that depends on the field right. The builders sum afresh, and tshark vouches for them. */
import { expect, test } from 'vitest';
import { ethernet, icmp, ipv4, ipv6, ipv6Extension, join, raw, tcp, udp, vxlan } from '../../tools/packets.js';
import { needs } from '../support/needs.js';
import { Rig } from '../support/rig.js';
import * as t from '../support/traffic.js';
import { verdicts } from '../support/tshark.js';

const link = (payload) => ethernet({}, payload);
const FAMILIES = [
  { version: 4, ip: ipv4, address: '203.0.113.9', stops: ['192.0.2.1', '192.0.2.2'] },
  { version: 6, ip: ipv6, address: '2001:db8::99', stops: ['2001:db8::5', '2001:db8::6'] },
];
const set = (version, side, address) => `set_ipv${version}_${side} ipv${version}_addr ${address}`;

test.for(FAMILIES)(
  'a new IPv$version address keeps every checksum with a pseudo-header right',
  ({ version, ip, address }) => {
    const rig = new Rig();
    const payloads = [...Object.values(t.OTHER_UPPER_LAYERS), t.ah(1, tcp({})), t.ah(1, udp({})), t.sctp(1, 2)];
    for (const side of ['src', 'dst']) {
      expect(
        rig.under(`ipv${version}`, set(version, side, address), ...payloads.map((each) => link(ip({}, each)))),
      ).toEqual(payloads.map((each) => link(ip({ [side]: address }, each))));
    }
  },
);

test('tshark finds those checksums right', (context) => {
  needs(context, 'tshark');
  const { udpLite, dccp, pim, vrrp2, vrrp3, hip } = t.OTHER_UPPER_LAYERS;
  const frames = [
    ...[udpLite, dccp, pim, vrrp3, hip, t.sctp(1, 2), t.ah(1, tcp({}))].map((each) => ipv6({}, each)),
    ...[0, 2, 3, 4].map((type) => ipv6({}, t.routing(type, ['2001:db8::6'], 1, udp({})))),
    ipv6({}, t.homeAddress('2001:db8::6', udp({}))),
  ];
  const overIpv4 = [ipv4({}, pim), ipv4({}, vrrp2), t.sourceRouted({}, ['192.0.2.1'], 1, udp({}))];
  expect(verdicts([...frames, ...overIpv4].map(link))).toEqual([
    ...frames.map(() => ({ faults: [], right: 1 })),
    ...overIpv4.map(() => ({ faults: [], right: 2 })),
  ]);
});

test('with stops left, the pseudo-header has the last of them and not the destination', () => {
  const rig = new Rig();
  const [four, six] = FAMILIES;
  for (const left of [0, 1, 2]) {
    const routed = (fields) => [131, 137].map((type) => link(t.sourceRouted(fields, four.stops, left, udp({}), type)));
    expect(rig.under('ipv4', set(4, 'dst', four.address), ...routed({}))).toEqual(routed({ dst: four.address }));
    const headed = (fields) =>
      [0, 3, 4].map((type) =>
        link(ipv6(fields, ipv6Extension(60, [1, 4, 0, 0, 0, 0], t.routing(type, six.stops, left, tcp({}))))),
      );
    for (const side of ['src', 'dst'])
      expect(rig.under('ipv6', set(6, side, six.address), ...headed({}))).toEqual(headed({ [side]: six.address }));
  }
  const away = (fields) => link(ipv6(fields, t.homeAddress('2001:db8::6', udp({}))));
  expect(rig.under('ipv6', set(6, 'src', six.address), away({}))).toEqual([away({ src: six.address })]);
});

test('removing a routing header sends the packet to its last stop, and adding one moves the checksum there', () => {
  const rig = new Rig();
  const { stops } = FAMILIES[1];
  rig.script('set ipv6_ext_remove 0 ipv6_ext type is 43 / end_set');
  const routed = (type, left) => link(ipv6({}, t.routing(type, stops, left, udp({}))));
  expect(
    rig.under('ipv6', 'ipv6_ext_remove index 0', routed(4, 0), routed(4, 1), routed(0, 2), routed(3, 1), routed(5, 1)),
  ).toEqual([link(ipv6({}, udp({}))), ...Array(3).fill(link(ipv6({ dst: stops[1] }, udp({})))), routed(5, 1)]);
  const data = t.routing(4, stops, 1, raw([])).bytes(Buffer.alloc(32));
  rig.flow.flush(0);
  rig.flow.create(0, {
    ingress: true,
    pattern: [],
    actions: [{ action: 'ipv6_ext_push', header: { type: 43, data } }],
  });
  expect(rig.pass(link(ipv6({}, udp({})))).bytes).toEqual(routed(4, 1));
});

test('a checksum is mended in whichever fragment it lies', () => {
  const rig = new Rig();
  const segment = tcp({}, Array(20).fill(7));
  const pieces = (fields) =>
    [0, 8, 16, 24].map((from) =>
      link(
        ipv4({ ...fields, fragment: from / 8 + (from < 24 ? 0x2000 : 0) }, t.piece(segment, from, from < 24 ? 8 : 16)),
      ),
    );
  expect(rig.under('ipv4', set(4, 'src', '203.0.113.9'), ...pieces({}))).toEqual(pieces({ src: '203.0.113.9' }));
  // The port and the checksum are in different fragments, and so are the start and the end of what SCTP's CRC covers.
  expect(rig.under('tcp', 'set_tp_dst port 9', pieces({})[0])).toEqual([]);
  expect(
    rig.under('sctp', 'set_tp_dst port 9', link(ipv4({ fragment: 0x2000 }, t.piece(t.sctp(1, 2), 0, 24)))),
  ).toEqual([]);
  expect(rig.drops).toEqual({ fragment: 2 });
});

test('new ports keep the CRC of SCTP right, or as wrong as it was', () => {
  // RFC 3720, appendix B.4.
  expect(t.crc32c(Buffer.alloc(32))).toBe(0x8a9136aa);
  const rig = new Rig();
  const packet = (src, dst, size) => link(ipv6({}, t.sctp(src, dst, 7, Buffer.alloc(size, 5))));
  for (const size of [4, 1000, 60_000])
    expect(rig.under('sctp', 'set_tp_src port 7 / set_tp_dst port 8', packet(1, 2, size))).toEqual([
      packet(7, 8, size),
    ]);
  const spoil = (bytes) => bytes.fill(bytes[62] ^ 1, 62, 63);
  expect(rig.under('sctp', 'set_tp_dst port 8', spoil(packet(1, 2, 4)))).toEqual([spoil(packet(1, 8, 4))]);
  const inTunnel = (dst) => link(ipv4({}, udp({ dst: 4789 }, vxlan(1, join(packet(1, dst, 4), [9, 9])))));
  expect(rig.under('any num is 0 / sctp', 'set_tp_dst port 8', inTunnel(2))).toEqual([inTunnel(8)]);
});

test.for(FAMILIES)(
  'the packet that an ICMP error of IPv$version quotes follows its addresses',
  ({ version, ip, address }) => {
    const rig = new Rig();
    const echo = version === 4 ? icmp(8) : t.icmp6(128, [0, 1, 0, 1]);
    const errors = (fields, quoted = {}) =>
      (version === 4 ? [3, 4, 5, 11, 12] : [1, 2, 3, 4]).flatMap((type) =>
        [[udp({})], [tcp({})], [tcp({}), 8], [echo]].map(([payload, size = 100]) => {
          const quote = (back) =>
            ip({ ...back, ...quoted }, payload)
              .bytes()
              .subarray(0, (version === 4 ? 20 : 40) + size);
          return link(ip(fields, t.icmpError(version, type, 0, 0, quote)));
        }),
      );
    for (const side of ['src', 'dst'])
      expect(rig.under(`ipv${version}`, set(version, side, address), ...errors({}))).toEqual(
        errors({ [side]: address }),
      );
    // From a router on the way, whose address the quote does not have.
    const far = { dst: version === 4 ? '192.0.2.77' : '2001:db8::77' };
    expect(rig.under(`ipv${version}`, set(version, 'src', address), ...errors({}, far))).toEqual(
      errors({ src: address }, far),
    );
  },
);

test('an echo that merely holds a packet keeps it', () => {
  const echo = (src) =>
    link(ipv4({ src }, icmp(8, 0, join([0, 1, 0, 1], ipv4({ src: '10.0.0.2', dst: '10.0.0.1' }, udp({})).bytes()))));
  expect(new Rig().under('ipv4', set(4, 'src', '203.0.113.9'), echo('10.0.0.1'))).toEqual([echo('203.0.113.9')]);
});

test("a tunnel's checksum follows an inner packet that starts at an odd byte", () => {
  const session = (src) =>
    link(ipv4({}, udp({ dst: 1701 }, t.l2tp({ session: 1, padding: 1 }, ipv4({}, udp({ src, checksum: false }))))));
  const port = 'modify_field op set dst_type udp_port_src dst_level 2 src_type value src_value 0009 width 16';
  expect(new Rig().under('eth', port, session(1000))).toEqual([session(9)]);
});
