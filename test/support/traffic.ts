/** Builders for the less common headers, written from their RFCs. */
import { be16, be32, checksum, ip, join, mac, raw, transport } from '../../tools/packets.js';

export const bridged = (frame) => raw(frame, { etherType: 0x6558 });
const GPE = { 2048: 1, 34525: 2, 25944: 3, 35151: 4, 34887: 5 };
const PPP = { 2048: 0x21, 34525: 0x57 };

export const arp = (spa, tpa) =>
  raw(join([0, 1, 8, 0, 6, 4, 0, 1], mac('02:00:00:00:00:01'), ip(spa), Array(6).fill(0), ip(tpa)), {
    etherType: 0x0806,
  });
export const eTag = (id, payload) =>
  raw(join([0, 0], be16(id), [0, 0], be16(payload.etherType), payload.bytes()), { etherType: 0x893f });
export const sctp = (src, dst, tag = 1) => raw(join(be16(src), be16(dst), be32(tag), be32(0)), { protocol: 132 });
export const esp = (spi) => raw(join(be32(spi), be32(1), Array(16).fill(7)), { protocol: 50 });
export const l2tpv3 = (session) => raw(join(be32(session), be32(0)), { protocol: 115 });
export const icmp6 = (type, body) => transport(58, join([type, 0, 0, 0], body), 2);
export const discovery = (type, target, ...options) => icmp6(type, join(be32(0), ip(target), ...options));
export const linkOption = (type, address) => join([type, 1], mac(address));
export const pfcp = (seid) =>
  seid === undefined ? join([0x20, 1, 0, 4], be32(256)) : join([0x21, 50, 0, 12], be32(0), be32(seid), be32(256));
export const ecpri = (type, id) => raw(join([0x10, type, 0, 4], be16(id), [0, 0]), { etherType: 0xaefe });
export const bth = (opcode, queuePair) => join([opcode, 0, 0xff, 0xff], be32(queuePair), be32(9), be32(0));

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
