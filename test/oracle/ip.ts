/** What lies around and inside an IP header: wrappers, extension headers, source routes and pseudo-headers. */
import { join } from '../../tools/packets.js';
import { addressesOf, etherType, following, from, IP, TAGS, u16 } from './headers.js';

export const sum = (bytes) => bytes.reduce((total, byte, at) => total + (at % 2 ? byte : byte * 256), 0) % 0xffff;
export const isSummed = (bytes, ip) => sum(bytes.subarray(ip.at, ip.at + ip.size)) === 0;

const TYPES = { ipv4: 0x0800, ipv6: 0x86dd, eth: 0x6558, mpls: 0x8847, nsh: 0x894f };
export const typeNamed = (names) => TYPES[names.find((name) => name in TYPES)];

export const headerAt = (bytes, at, end, name, limit) => following(bytes, from(at, end, name, limit), [name]);

function provenIp(bytes, at, end, limit) {
  const [ip] = IP.flatMap((name) => headerAt(bytes, at, end, name) ?? []);
  return ip && (at + ip.length === limit || (ip.name === 'ipv4' && isSummed(bytes, ip))) ? TYPES[ip.name] : undefined;
}

function isProvenFrame(bytes, start, end, limit) {
  let [type, at] = [TYPES.eth, start];
  for (; type === TYPES.eth || TAGS.includes(type); type = u16(bytes, at - 2)) {
    at += type === TYPES.eth ? 14 : 4;
    if (at > end) return false;
  }
  return type === 0x0806 ? Boolean(headerAt(bytes, at, end, 'arp_eth_ipv4')) : provenIp(bytes, at, end, limit) === type;
}

export const guessType = (bytes, ...place) =>
  (!isProvenFrame(bytes, ...place) && provenIp(bytes, ...place)) || TYPES.eth;

/** The EtherType of what follows a header, if that tells. */
export function typeAfter(bytes, { name, at, size, end, limit, next }) {
  if (name === 'mpls') return next[0] === 'mpls' ? TYPES.mpls : guessType(bytes, at + size, end, limit);
  if (name === 'gre' && u16(bytes, at + 2) === 0x88be && !(bytes[at] & 0x10)) return TYPES.eth;
  const place = { eth: 12, vlan: 2, e_tag: 6, gre: 2, geneve: 2 }[name];
  return place ? u16(bytes, at + place) : name === 'udp' ? undefined : typeNamed(next);
}

/** The IP header of a frame, behind whatever merely wraps it. */
export function unwrapped(bytes) {
  const [end, limit] = [bytes.length, bytes.length + (bytes.missing ?? 0)];
  for (let [type, at] = [bytes.type ?? TYPES.eth, 0]; at < end; ) {
    const name = etherType(type).find((each) => !/^(arp_eth_ipv4|pppoed|ecpri)$/.test(each));
    const header = name && headerAt(bytes, at, end, name, limit);
    if (name && (!header || IP.includes(name))) return header;
    if (header) [type, at] = [typeAfter(bytes, header), at + header.size];
    else if (type === 0x88e7) [type, at] = [TYPES.eth, at + 4];
    else if (type === 0x8926 || type === 0x892f) [type, at] = [u16(bytes, at + 4), at + 6];
    else if (type > 0 && type < 0x600 && bytes.toString('hex', at, at + 6) === 'aaaa03000000')
      [type, at] = [u16(bytes, at + 6), at + 8];
    else return undefined;
    const mayBeControlWord =
      name === 'mpls' && type === TYPES.eth && bytes[at] < 16 && !isProvenFrame(bytes, at, end, limit);
    if (mayBeControlWord && isProvenFrame(bytes, at + 4, end, limit)) at += 4;
  }
}

/** The extension headers and AH, and what follows them, of which a fragment holds the part from `offset` on. */
export function contentsOf(bytes, ip) {
  const names =
    ip.name === 'ipv4'
      ? { 51: 'ah' }
      : { 0: 'ipv6_ext', 43: 'ipv6_ext', 60: 'ipv6_ext', 44: 'ipv6_frag_ext', 51: 'ah' };
  const found = { extensions: [], protocol: bytes[ip.at + (ip.name === 'ipv4' ? 9 : 6)], at: ip.at + ip.size };
  Object.assign(found, { offset: ip.offset ?? 0, more: ip.hasMore });
  while (!found.offset && names[found.protocol]) {
    const header = headerAt(bytes, found.at, ip.end, names[found.protocol]);
    if (!header) return { ...found, isCut: true };
    found.extensions.push({ ...header, type: found.protocol });
    Object.assign(found, { protocol: bytes[header.at], at: header.at + header.size, offset: header.offset ?? 0 });
    found.more ||= header.hasMore;
  }
  return found;
}

export function isPartial(bytes, ip) {
  const fragment = ip.name === 'ipv4' ? ip : following(bytes, ip, ['ipv6_frag_ext']);
  return Boolean(fragment?.offset || fragment?.hasMore);
}

/** The last stop of a source route that has stops left. */
export function lastStopOfIpv4(bytes, ip) {
  const options = bytes.subarray(ip.at + 20, ip.at + ip.size);
  for (let at = 0, size = 1; at + 2 < options.length && options[at]; at += size) {
    size = options[at] === 1 ? 1 : options[at + 1];
    if (size === 0 || at + size > options.length) break;
    if ([131, 137].includes(options[at]) && size >= 7 && options[at + 2] <= size)
      return options.subarray(at + size - 4, at + size);
  }
}

/** The last stop of a routing header, if its type is known. */
export function lastStopOfIpv6(header, destination) {
  const [shared, padding] = header[2] === 3 ? [header[4] & 15, header[5] >> 4] : [0, 0];
  const end = header[2] === 4 ? 24 : header.length - padding;
  if (![0, 2, 3, 4].includes(header[2]) || end > header.length || end - 16 + shared < 8) return undefined;
  return join(destination.subarray(0, shared), header.subarray(end - 16 + shared, end));
}

/** The addresses in the pseudo-header. */
export function endPoints(bytes, ip) {
  const addresses = addressesOf(bytes, ip);
  if (ip.name === 'ipv4') return join(addresses.subarray(0, 4), lastStopOfIpv4(bytes, ip) ?? addresses.subarray(4));
  let [source, destination] = [addresses.subarray(0, 16), addresses.subarray(16)];
  for (const { type, at, size } of contentsOf(bytes, ip).extensions) {
    const header = bytes.subarray(at, at + size);
    if (type === 43 && header[3] > 0) destination = lastStopOfIpv6(header, addresses.subarray(16));
    for (let n = 2; type === 60 && n + 18 <= size; n += header[n] ? 2 + header[n + 1] : 1)
      if (header[n] === 0xc9 && header[n + 1] === 16) source = header.subarray(n + 2, n + 18);
  }
  return join(source, destination ?? []);
}

/** Where the checksum lies that covers the pseudo-header, and how it writes 0. */
export function upperChecksum(bytes, ip) {
  const { protocol, at, offset, isCut } = contentsOf(bytes, ip);
  const [overIpv6, body] = [ip.name === 'ipv6', bytes.subarray(at, ip.end)];
  const place = {
    ...{ 6: 16, 17: 6, 33: 6, 58: 2, 136: 6, 139: 4, 103: overIpv6 && 2, 135: overIpv6 && 4 },
    89: !offset && body[0] === 3 && 12,
    112: !offset && body[0] >> 4 === 3 && (overIpv6 || sum(body) !== 0) && 6,
  }[protocol];
  const field = at + place - offset;
  if (isCut || !place || place < offset || field + 2 > ip.end) return undefined;
  const zero = protocol === 17 || protocol === 136 ? 0xffff : 0;
  return zero && !u16(bytes, field) ? undefined : { at: field, zero, start: at };
}

/** Changes a checksum so that a sum which was `before` and is now `after` comes out the same. */
export function compensate(bytes, { at, zero }, before, after) {
  if (before !== after) bytes.writeUInt16BE((u16(bytes, at) + before - after + 0xffff) % 0xffff || zero, at);
}

/** The ICMP error in a packet, and the IP header that it quotes. */
export function errorIn(bytes, ip) {
  const { protocol, at, offset, isCut } = contentsOf(bytes, ip);
  const [own, types] = ip.name === 'ipv4' ? [1, [3, 4, 5, 11, 12]] : [58, [1, 2, 3, 4]];
  const quote =
    !isCut && !offset && protocol === own && types.includes(bytes[at]) && headerAt(bytes, at + 8, ip.end, ip.name);
  return quote ? { at, quote } : undefined;
}
