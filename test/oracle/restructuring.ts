/** The actions that add and remove headers. They build the packet afresh. */
import { be16, be32, ethernet, ipv4, ipv6, join, raw, udp, vlan, vxlan } from '../../tools/packets.js';
import { bridged, geneve, gre, mpls, nvgre } from '../support/traffic.js';
import { encapsulationHash, pseudoHeader, sum } from './computed.js';
import { routeTo } from './editing.js';
import { addressesOf, forced, outermost, TAGS, u16, walk } from './headers.js';

function splice(packet, at, removed, added = []) {
  packet.bytes = join(packet.bytes.subarray(0, at), added, packet.bytes.subarray(at + removed));
  packet.headroom += removed - added.length;
  return packet.headroom < 0 ? 'no-headroom' : undefined;
}

function encapsulate(packet, { definition }) {
  const hash = encapsulationHash(packet.bytes);
  const overIpv6 = definition.some(({ item }) => item === 'ipv6');
  const builders = {
    eth: (item, inner) => raw(ethernet(item, inner)),
    vlan: ({ tci }, inner) => vlan(tci, inner),
    ipv4,
    ipv6,
    udp: ({ src, dst }, inner) =>
      udp({ src: src || 49152 + (hash % 16384), dst: dst || 4789, checksum: overIpv6 }, inner),
    vxlan: ({ vni }, inner) => vxlan(vni, inner.bytes()),
    geneve: ({ vni }, inner) => geneve(vni, [], inner),
    nvgre: ({ tni }, inner) => nvgre(tni, hash % 256, inner.bytes()),
    gre: (_, inner) => gre({}, inner),
    mpls: ({ label }, inner) => mpls([label], inner),
  };
  const wrapped = definition
    .reduceRight((inner, item) => builders[item.item](item, inner), bridged(packet.bytes))
    .bytes();
  packet.route = undefined;
  return splice(packet, 0, packet.bytes.length, wrapped);
}

function decapsulate(packet, route) {
  const last = walk(packet.bytes, route);
  packet.route = undefined;
  if (!last) return false;
  packet.bytes = packet.bytes.subarray(last.at + last.size, last.end);
  packet.headroom += last.at + last.size;
  return true;
}

const routeOf = ({ definition }) =>
  definition.map(({ item }, n) => (definition[n - 1]?.item === 'udp' ? forced(item) : [item]));
const endTunnel = (packet, route) => void decapsulate(packet, route);
const endLabels = (packet, action) =>
  endTunnel(packet, packet.route?.some(([name]) => name === 'mpls') ? routeTo(packet, ['mpls']) : routeOf(action));

function pushLabel(packet, { ethertype }) {
  const { bytes } = packet;
  const [{ eth, ip }, top] = [outermost(bytes), walk(bytes, [['eth'], ['mpls']])];
  packet.route = undefined;
  if (!eth) return undefined;
  let at = 14;
  while (TAGS.includes(u16(bytes, at - 2)) && at + 4 <= bytes.length) at += 4;
  const entry = top
    ? bytes.readUInt32BE(top.at) & ~0x100
    : 0x100 + (ip ? bytes[ip.at + (ip.name === 'ipv4' ? 8 : 7)] : 0);
  return splice(packet, at - 2, 2, [...be16(ethertype), ...be32(entry)]);
}

/** The first of an IPv6 packet's options and routing headers at which `stop` holds, or else what follows them. */
function changeExtensions(packet, stop, edit) {
  const { bytes } = packet;
  const ip = walk(bytes, [['eth'], ['ipv6']]);
  if (!ip) return undefined;
  let [at, named] = [ip.at + 40, ip.at + 6];
  for (; [0, 43, 60].includes(bytes[named]); [named, at] = [at, at + 8 + 8 * bytes[at + 1]]) {
    if (!(at + 8 + 8 * bytes[at + 1] <= ip.end)) return undefined;
    if (stop(bytes[named])) break;
  }
  const [removed, added, type] = edit(bytes[named], bytes.subarray(at));
  if (u16(bytes, ip.at + 4) + added.length - removed > 0xffff) return 'too-big';
  bytes.writeUInt16BE(u16(bytes, ip.at + 4) + added.length - removed, ip.at + 4);
  bytes[named] = type;
  return splice(packet, at, removed, added);
}

function translate(packet, { type: to6 }) {
  const { bytes } = packet;
  const ip = walk(bytes, [['eth'], [to6 ? 'ipv4' : 'ipv6']]);
  packet.route = undefined;
  if (!ip) return undefined;
  const inner = walk(bytes, [['tcp', 'udp', to6 ? 'icmp' : 'icmp6']], ip);
  const echo = inner?.name.startsWith('icmp') && (to6 ? { 8: 128, 0: 129 } : { 128: 8, 129: 0 })[bytes[inner.at]];
  if (!inner || inner.afterFragment || echo === undefined || ip.at + ip.length > ip.end) return 'untranslatable';
  const [body, length] = [join(bytes.subarray(inner.at, ip.end)), ip.at + ip.length - inner.at];
  if (length > 0xffff - 20) return 'too-big';
  const [before, after] = { tcp: [6, 6], udp: [17, 17], icmp: [1, 58], icmp6: [58, 1] }[inner.name];
  const at = { tcp: 16, udp: 6 }[inner.name] ?? 2;
  const total = (frame, network, protocol) =>
    sum(join(protocol === 1 ? [] : pseudoHeader(frame, network, protocol, length), body));
  const absent = inner.name === 'udp' && u16(body, at) === 0;
  const error = absent ? 0 : total(bytes, ip, before);

  const [src, dst] = [1, 2].map((n) => addressesOf(bytes, ip).readUInt32BE(n * (to6 ? 4 : 16) - 4));
  const mapped = (address) => `64:ff9b::${(address >>> 16).toString(16)}:${(address & 0xffff).toString(16)}`;
  const payload = raw(Buffer.alloc(length), { protocol: after });
  const network = to6
    ? ipv6({ src: mapped(src), dst: mapped(dst), tos: bytes[ip.at + 1], ttl: bytes[ip.at + 8] }, payload)
    : ipv4(
        { src, dst, tos: (u16(bytes, ip.at) >> 4) & 0xff, ttl: bytes[ip.at + 7], fragment: length > 1240 ? 0x4000 : 0 },
        payload,
      );
  const header = network.bytes().subarray(0, to6 ? 40 : 20);
  if (echo !== false) body[0] = echo;
  if (to6 || !absent) {
    body.writeUInt16BE(0, at);
    const wanted = (error - total(header, { name: to6 ? 'ipv6' : 'ipv4', at: 0 }, after) + 0xffff) % 0xffff;
    body.writeUInt16BE(wanted || (inner.name === 'udp' ? 0xffff : 0), at);
  }
  return splice(packet, ip.at - 2, ip.end - ip.at + 2, join(be16(network.etherType), header, body));
}

/** Each returns a reason to drop the packet, or nothing. */
export const RESTRUCTURINGS = {
  ...Object.fromEntries(
    ['vxlan', 'nvgre', 'l2', 'mplsogre', 'mplsoudp', 'raw'].map((kind) => [`${kind}_encap`, encapsulate]),
  ),
  vxlan_decap: (packet) => endTunnel(packet, routeTo(packet, ['vxlan']).with(-1, forced('vxlan'))),
  nvgre_decap: (packet) => endTunnel(packet, routeTo(packet, ['nvgre'])),
  l2_decap: (packet, action) => endTunnel(packet, routeOf(action)),
  mplsogre_decap: endLabels,
  mplsoudp_decap: endLabels,
  raw_decap(packet, action) {
    if (!decapsulate(packet, routeOf(action)) && packet.bytes.length >= 50) splice(packet, 0, 50);
  },
  of_push_vlan(packet, { ethertype }) {
    const tag = walk(packet.bytes, [['eth'], ['vlan']]);
    return packet.bytes.length < 14
      ? undefined
      : splice(packet, 12, 0, [...be16(ethertype), ...be16(tag ? u16(packet.bytes, 14) : 0)]);
  },
  of_pop_vlan: (packet) => walk(packet.bytes, [['eth'], ['vlan']]) && splice(packet, 12, 4),
  of_push_mpls: pushLabel,
  of_pop_mpls(packet, { ethertype }) {
    const top = walk(packet.bytes, [['eth'], ['mpls']]);
    packet.route = undefined;
    return top && splice(packet, top.at - 2, 6, be16(ethertype));
  },
  ipv6_ext_push: (packet, { header: { type, data } }) =>
    changeExtensions(
      packet,
      (each) => type === 0 || each !== 0,
      (next) => [0, join([next], data.subarray(1)), type],
    ),
  ipv6_ext_remove: (packet, { header: { type } }) =>
    changeExtensions(
      packet,
      (each) => each === type,
      (next, b) => (next === type ? [8 + 8 * b[1], [], b[0]] : [0, [], next]),
    ),
  nat64: translate,
};
