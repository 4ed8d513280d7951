/** `nat64`, with the values of RFC 7915. */
import { expect, test } from 'vitest';
import { ethernet, icmp, ipv4, ipv6, ipv6Extension, join, raw, tcp, udp } from '../../tools/packets.js';
import { needs } from '../support/needs.js';
import { Rig } from '../support/rig.js';
import * as t from '../support/traffic.js';
import { verdicts } from '../support/tshark.js';

const MAPPED = { src: '64:ff9b::a00:1', dst: '64:ff9b::a00:2' };
const v4 = (payload, fields = {}) => ethernet({}, ipv4(fields, payload));
const v6 = (payload) => ethernet({}, ipv6(MAPPED, payload));
const to4 = (...packets) => new Rig().under('eth', 'nat64 type 0', ...packets);
const to6 = (...packets) => new Rig().under('eth', 'nat64 type 1', ...packets);

test('each IPv4 packet gets its own identification, and DF above 1,260 bytes', () => {
  const sized = (total) => udp({}, Buffer.alloc(total - 28));
  expect(to4(v6(sized(100)), v6(sized(1260)), v6(sized(1261)))).toEqual([
    v4(sized(100), { id: 0 }),
    v4(sized(1260), { id: 1 }),
    v4(sized(1261), { id: 2, fragment: 0x4000 }),
  ]);
});

test('any protocol that means the same in both versions is carried', () => {
  const { udpLite, dccp, hip } = t.OTHER_UPPER_LAYERS;
  const payloads = [udpLite, dccp, hip, t.sctp(1, 2), t.esp(1), t.gre({}, ipv4({}, tcp({})))];
  expect(to6(...payloads.map((each) => v4(each)))).toEqual(payloads.map(v6));
  expect(to4(...payloads.map(v6))).toEqual(payloads.map((each, id) => v4(each, { id })));
});

test('fragments become fragments, which still make a sound datagram', (context) => {
  const pieces = [0, 1].map((n) => t.piece(udp({}, Buffer.alloc(40, 7)), 24 * n, 24));
  const four = pieces.map((piece, n) => v4(piece, { id: 0x1234, fragment: n ? 3 : 0x2000 }));
  const six = (id) => pieces.map((piece, n) => v6(t.fragment6(24 * n, 1 - n, piece, id)));
  expect(to6(...four)).toEqual(six(0x1234));
  expect(to4(...six(0xabcd1234))).toEqual(four);
  needs(context, 'tshark');
  expect(verdicts(to6(...four), { reassemble: true })[1]).toEqual({ faults: [], right: 1 });
});

test('a finished source route is left behind, and so are other options', () => {
  const stops = ['10.0.0.7', '10.0.0.8'];
  expect(to6(ethernet({}, t.sourceRouted({}, stops, 0, udp({}))))).toEqual([v6(udp({}))]);
  expect(to4(v6(ipv6Extension(0, [1, 4, 0, 0, 0, 0], t.routing(4, [MAPPED.dst], 0, udp({})))))).toEqual([v4(udp({}))]);
});

test('what has no counterpart is dropped', () => {
  const rig = new Rig();
  const spoilt = v4(udp({})).fill(9, 22, 23);
  const four = [
    ...[131, 137].map((type) => ethernet({}, t.sourceRouted({}, ['10.0.0.7'], 1, udp({}), type))),
    ...[
      t.ah(1, udp({})),
      raw([0x16, 0, 0, 0], { protocol: 2 }),
      raw([6, 0], { protocol: 60 }),
      icmp(13),
      t.icmp6(128, [0, 0, 0, 0]),
    ].map((each) => v4(each)),
    ...[icmp(8), udp({ checksum: false })].map((each) => v4(each, { fragment: 0x2000 })),
    ...['0.0.0.0', '127.0.0.1'].map((src) => v4(udp({}), { src })),
    spoilt,
  ];
  const six = [
    v6(t.routing(4, [MAPPED.dst], 1, udp({}))),
    v6(t.fragment6(0, 1, ipv6Extension(60, [1, 4, 0, 0, 0, 0], udp({})))),
    v6(t.discovery(135, 'fe80::1')),
    v6(t.OTHER_UPPER_LAYERS.ospf3),
    ethernet({}, ipv6({ src: '::1' }, udp({}))),
  ];
  expect([...rig.under('eth', 'nat64 type 1', ...four), ...rig.under('eth', 'nat64 type 0', ...six)]).toEqual([]);
  expect(rig.drops).toEqual({ untranslatable: four.length + six.length });
});

const quoting = (payload) => (back, ip) => ip(back, payload).bytes();
const error4 = ([type, code, rest = 0], quote = quoting(udp({})), id = 0) =>
  v4(t.icmpError(4, type, code, rest, quote), { id });
const error6 = ([type, code, rest = 0], quote = quoting(udp({}))) => v6(t.icmpError(6, type, code, rest, quote));

// biome-ignore format: a table
const FROM_4 = [
  [[3, 0], [1, 0]], [[3, 1], [1, 0]], [[3, 2], [4, 1, 6]], [[3, 3], [1, 4]], [[3, 4, 1400], [2, 0, 1420]], [[3, 4, 576], [2, 0, 1280]],
  [[3, 5], [1, 0]], [[3, 10], [1, 1]], [[3, 12], [1, 0]], [[3, 13], [1, 1]], [[3, 14]], [[3, 15], [1, 1]], [[4, 0]], [[5, 1]], [[11, 1], [3, 1]],
  [[12, 0, 9 << 24], [4, 0, 6]], [[12, 2, 17 << 24], [4, 0, 24]], [[12, 0, 4 << 24]], [[12, 1]],
];
// biome-ignore format: a table
const FROM_6 = [
  [[1, 0], [3, 1]], [[1, 1], [3, 10]], [[1, 3], [3, 1]], [[1, 4], [3, 3]], [[1, 5]], [[2, 0, 1280], [3, 4, 1260]], [[3, 0], [11, 0]],
  [[4, 0, 7], [12, 0, 8 << 24]], [[4, 0, 30], [12, 0, 16 << 24]], [[4, 0, 2]], [[4, 1], [3, 2]], [[4, 2]],
];

test('ICMP errors are translated with the packets that they quote', (context) => {
  const [six, four] = [to6(...FROM_4.map(([from]) => error4(from))), to4(...FROM_6.map(([from]) => error6(from)))];
  expect(six).toEqual(FROM_4.flatMap(([, to]) => (to ? [error6(to)] : [])));
  expect(four).toEqual(FROM_6.filter(([, to]) => to).map(([, to], id) => error4(to, undefined, id)));
  const [echo4, echo6] = [error4([11, 0], quoting(icmp(8))), error6([3, 0], quoting(t.icmp6(128, [0, 1, 0, 1])))];
  expect([to6(echo4), to4(echo6)]).toEqual([[echo6], [echo4]]);
  expect(to6(error4([3, 1], quoting(icmp(3))), error4([3, 1]).fill(9, 60, 61))).toEqual([]);
  needs(context, 'tshark');
  expect(verdicts([...six, ...four]).filter(({ faults, right }) => faults.length > 0 || right < 2)).toEqual([]);
});

test('an error keeps the length of the packet that it quotes, its extension, and the limit of 1,280 bytes', () => {
  const large = udp({}, Buffer.alloc(1472, 7));
  const cut =
    (size, ...rest) =>
    (back, ip) =>
      join(quoting(large)(back, ip).subarray(0, size), ...rest);
  // A router that gives no MTU has the next plateau of RFC 1191.
  expect(to6(error4([3, 4], cut(28)), error4([11, 0], cut(1400)))).toEqual([
    error6([2, 0, 1512], cut(48)),
    error6([3, 0], cut(1232)),
  ]);
  expect(to6(error4([11, 0, 32 << 16], cut(128, t.ICMP_EXTENSION)))).toEqual([
    error6([3, 0, 18 << 24], cut(144, t.ICMP_EXTENSION)),
  ]);
  const padded =
    (size, ...rest) =>
    (back, ip) =>
      join(Buffer.concat([quoting(udp({}))(back, ip)], size), ...rest);
  expect(to4(error6([3, 0, 16 << 24], padded(128, t.ICMP_EXTENSION)))).toEqual([
    error4([11, 0, 32 << 16], padded(128, t.ICMP_EXTENSION)),
  ]);
});
