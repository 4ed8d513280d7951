/** Builders for the less common headers, written from their RFCs. */
import {
  be16,
  be32,
  checksum,
  ethernet,
  ip,
  ipv4,
  ipv6,
  ipv6Extension,
  join,
  mac,
  raw,
  transport,
  vlan,
} from '../../tools/packets.js';

export const bridged = (frame) => raw(frame, { etherType: 0x6558 });
const GPE = { 2048: 1, 34525: 2, 25944: 3, 35151: 4, 34887: 5 };
const PPP = { 2048: 0x21, 34525: 0x57 };

export const arp = (spa, tpa) =>
  raw(join([0, 1, 8, 0, 6, 4, 0, 1], mac('02:00:00:00:00:01'), ip(spa), Array(6).fill(0), ip(tpa)), {
    etherType: 0x0806,
  });
export const eTag = (id, payload) =>
  raw(join([0, 0], be16(id), [0, 0], be16(payload.etherType), payload.bytes()), { etherType: 0x893f });
export const esp = (spi) => raw(join(be32(spi), be32(1), Array(16).fill(7)), { protocol: 50 });
export const l2tpv3 = (session) => raw(join(be32(session), be32(0)), { protocol: 115 });
export const icmp6 = (type, body) => transport(58, join([type, 0, 0, 0], body), 2);
export const discovery = (type, target, ...options) => icmp6(type, join(be32(0), ip(target), ...options));
export const linkOption = (type, address) => join([type, 1], mac(address));
export const pfcp = (seid) =>
  seid === undefined ? join([0x20, 1, 0, 4], be32(256)) : join([0x21, 50, 0, 12], be32(0), be32(seid), be32(256));
export const ecpri = (type, id) => raw(join([0x10, type, 0, 4], be16(id), [0, 0]), { etherType: 0xaefe });
export const bth = (opcode, queuePair) => join([opcode, 0, 0xff, 0xff], be32(queuePair), be32(9), be32(0));

/** Bit by bit, as RFC 9260 defines it. */
export function crc32c(bytes) {
  let crc = -1;
  for (const byte of bytes)
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ ((crc ^ (byte >> bit)) & 1 ? 0x82f63b78 : 0);
  return ~crc >>> 0;
}

/** With one DATA chunk. */
export function sctp(src, dst, tag = 1, data = [1, 2, 3, 4]) {
  const bytes = join(
    be16(src),
    be16(dst),
    be32(tag),
    be32(0),
    [0, 3],
    be16(16 + data.length),
    be32(1),
    be32(0),
    be32(0),
    data,
  );
  bytes.writeUInt32LE(crc32c(bytes), 8);
  return raw(bytes, { protocol: 132 });
}

function unsummed(protocol, bytes, at) {
  bytes.writeUInt16BE(checksum(bytes), at);
  return raw(bytes, { protocol });
}

/** It has a pseudo-header only over IPv6. */
const summedOverIpv6 = (protocol, bytes, at) => ({
  protocol,
  bytes: (addresses) =>
    (addresses.length > 8 ? transport(protocol, bytes, at) : unsummed(protocol, join(bytes), at)).bytes(addresses),
});

const HELLO = join(be32(1), [1, 0, 0, 0x13], be16(10), be16(40), be32(0), be32(0));
const vrrp = (version, size) =>
  join([version * 16 + 1, 1, 100, 1, 0, 100, 0, 0], Array(size).fill(9), version === 2 ? Array(8).fill(0) : []);

/** The other protocols whose checksums depend on the addresses, and their versions that do not. */
export const OTHER_UPPER_LAYERS = {
  udpLite: transport(136, join(be16(1000), be16(2000), be32(0), [1, 2, 3, 4]), 6),
  dccp: transport(33, join(be16(1000), be16(2000), [5, 0, 0, 0, 1, 0, 0, 0], be32(1000), be32(42)), 6),
  ospf2: unsummed(89, join([2, 1, 0, 44], be32(1), be32(0), Array(12).fill(0), HELLO), 12),
  ospf3: transport(89, join([3, 1, 0, 36], be32(1), be32(0), be32(0), HELLO), 12),
  pim: summedOverIpv6(103, join([0x20, 0, 0, 0, 0, 1, 0, 2, 0, 105]), 2),
  vrrp2: unsummed(112, vrrp(2, 4), 6),
  vrrp3: { protocol: 112, bytes: (addresses) => transport(112, vrrp(3, addresses.length / 2), 6).bytes(addresses) },
  vrrp3Plain: {
    protocol: 112,
    bytes: (addresses) => summedOverIpv6(112, vrrp(3, addresses.length / 2), 6).bytes(addresses),
  },
  mobility: summedOverIpv6(135, join([59, 0, 0, 0, 0, 0, 0, 0]), 4),
  hip: transport(139, join([59, 4, 1, 0x21, 0, 0, 0, 0], Array(32).fill(3)), 4),
};

/** A payload whose pseudo-header has other addresses than the IP header below. */
export const between = ({ src, dst }, payload) => ({
  protocol: payload.protocol,
  bytes(addresses) {
    const half = addresses.length / 2;
    return payload.bytes(join(src ? ip(src) : addresses.subarray(0, half), dst ? ip(dst) : addresses.subarray(half)));
  },
});

/** IPv4's loose or strict source route, with `left` of its stops still to come. */
export function sourceRouted(fields, stops, left, payload, type = 131) {
  const options = join([1, type, 3 + 4 * stops.length, 4 + 4 * (stops.length - left)], ...stops.map(ip));
  return ipv4({ ...fields, options }, between({ dst: left > 0 && stops.at(-1) }, payload));
}

/** A routing header of type 0, 2, 3 or 4. In type 3 the stops share their first 8 bytes with the destination. */
export function routing(type, stops, left, payload) {
  const listed = (type === 4 ? stops.toReversed() : stops).map((stop) => ip(stop).slice(type === 3 ? 8 : 0));
  const own = { 3: [0x88, 0, 0, 0], 4: [stops.length - 1, 0, 0, 0] }[type] ?? be32(0);
  return ipv6Extension(43, join([type, left], own, ...listed), between({ dst: left > 0 && stops.at(-1) }, payload));
}

export const homeAddress = (src, payload) =>
  ipv6Extension(60, join([1, 2, 0, 0, 0xc9, 16], ip(src)), between({ src }, payload));

/** `size` bytes of a payload from `from` on, as a fragment has them. */
export const piece = (payload, from, size) => ({
  protocol: payload.protocol,
  bytes: (addresses) => payload.bytes(addresses).subarray(from, from + size),
});

export const fragment6 = (offset, more, payload, id = 7) =>
  ipv6Extension(44, [...be16(offset | more), ...be32(id)], payload);

const addressText = (bytes) => (bytes.length === 4 ? bytes.join('.') : bytes.toString('hex').match(/..../g).join(':'));

/**
 * An ICMP error of the IP version below. `quote` gets the error's addresses the other way round, and that version's
 * builder, and returns the bytes to quote.
 */
export const icmpError = (version, type, code, rest, quote) => ({
  protocol: version === 4 ? 1 : 58,
  bytes(addresses) {
    const [dst, src] = [0, 1].map((n) =>
      addressText(addresses.subarray((n * addresses.length) / 2, ((n + 1) * addresses.length) / 2)),
    );
    const message = join([type, code, 0, 0], be32(rest), quote({ src, dst }, version === 4 ? ipv4 : ipv6));
    return (version === 4 ? unsummed(1, message, 2) : transport(58, message, 2)).bytes(addresses);
  },
});

/** RFC 4884's structure, with one MPLS label (RFC 4950). */
export const ICMP_EXTENSION = unsummed(0, join([0x20, 0, 0, 0, 0, 8, 1, 1], be32(0x64140)), 2).bytes();

/** Types I, II and III. */
export function erspan(type, frame) {
  const header = [[], [0x10, 0, 0, 1, 0, 0, 0, 0], [0x20, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0]][type - 1];
  return gre(
    { sequence: type > 1 ? 1 : undefined },
    raw(join(header, frame), { etherType: type === 3 ? 0x22eb : 0x88be }),
  );
}

/** The headers that merely wrap a packet. */
export const WRAPPERS = {
  qinq: (inner) => vlan(5, vlan(6, inner), 0x88a8),
  eTag: (inner) => eTag(1, inner),
  pppoe: (inner) => pppoe(1, inner),
  taggedPppoe: (inner) => vlan(5, pppoe(1, inner)),
  mpls: (inner) => mpls([7, 8], inner),
  pseudowire: (inner) => mpls([7], raw(ethernet({ dst: '46:00:00:00:00:12' }, inner))),
  controlWord: (inner) => mpls([7], raw(join(be32(0), ethernet({}, inner)))),
  nsh: (inner) => nsh(1, inner),
  backbone: (inner) => raw(join(be32(1), ethernet({}, inner)), { etherType: 0x88e7 }),
  vnTag: (inner) => raw(join(be32(1), be16(inner.etherType), inner.bytes()), { etherType: 0x8926 }),
  hsr: (inner) =>
    raw(join(be16(inner.bytes().length + 6), be16(1), be16(inner.etherType), inner.bytes()), { etherType: 0x892f }),
  snap: (inner) =>
    raw(join([0xaa, 0xaa, 3, 0, 0, 0], be16(inner.etherType), inner.bytes()), { etherType: inner.bytes().length + 8 }),
};

export const ah = (spi, payload) => ({
  protocol: 51,
  bytes: (addresses) => join([payload.protocol, 2, 0, 0], be32(spi), be32(1), be32(0), payload.bytes(addresses)),
});

export function mpls(labels, payload, ttl = 64) {
  const entries = labels.map((label, n) => be32((label << 12) | (n === labels.length - 1 ? 0x100 : 0) | ttl));
  return raw(join(...entries, payload.bytes()), { etherType: 0x8847, protocol: 137 });
}

export function gre({ summed = false, key = undefined, sequence = undefined }, payload) {
  const options = [summed ? 0 : undefined, key, sequence].filter((value) => value !== undefined).map(be32);
  const flags = (summed ? 0x80 : 0) | (key === undefined ? 0 : 0x20) | (sequence === undefined ? 0 : 0x10);
  const bytes = join([flags, 0], be16(payload.etherType), ...options, payload.bytes());
  if (summed) bytes.writeUInt16BE(checksum(bytes), 4);
  return raw(bytes, { protocol: 47 });
}

export const nvgre = (tni, flowId, frame) => gre({ key: tni * 256 + flowId }, bridged(frame));
export const gpe = (vni, payload) => join([0x0c, 0, 0, GPE[payload.etherType]], be32(vni << 8), payload.bytes());
export const nsh = (spi, payload) =>
  raw(join([0x0f, 0xc2, 2, GPE[payload.etherType]], be32((spi << 8) | 255), payload.bytes()), { etherType: 0x894f });

/** An option is its class, its type and its data. */
export function geneve(vni, options, payload) {
  const bytes = join(...options.map(([kind, type, data]) => join(be16(kind), [type, data.length / 4], data)));
  return join([bytes.length / 4, 0], be16(payload.etherType), be32(vni << 8), bytes, payload.bytes());
}

export function gtp(teid, qfi, payload) {
  const body = join(qfi === undefined ? [] : [0, 0, 0, 0x85, 1, 0x10, qfi, 0], payload.bytes());
  return join([qfi === undefined ? 0x30 : 0x34, 255], be16(body.length), be32(teid), body);
}

export function pppoe(session, payload) {
  const body = payload ? join(be16(PPP[payload.etherType]), payload.bytes()) : join([1, 1, 0, 0]);
  return raw(join([0x11, payload ? 0 : 9], be16(session), be16(body.length), body), {
    etherType: payload ? 0x8864 : 0x8863,
  });
}

export function l2tp({ session, sized = false, numbered = false, padding = undefined }, payload) {
  const rest = join(
    be16(7),
    be16(session),
    numbered ? [0, 1, 0, 2] : [],
    padding === undefined ? [] : [...be16(padding), ...Array(padding).fill(0)],
    [0xff, 3, ...be16(PPP[payload.etherType])],
    payload.bytes(),
  );
  const flags = (sized ? 0x40 : 0) | (numbered ? 8 : 0) | (padding === undefined ? 0 : 2);
  return join([flags, 2], sized ? be16(rest.length + 4) : [], rest);
}
