/** The actions that add and remove headers. They build the packet afresh. */
import { be16, be32, ethernet, ipv4, ipv6, join, raw, udp, vlan, vxlan } from '../../tools/packets.js';
import { geneve, gre, gtp, mpls, nvgre } from '../support/traffic.js';
import { encapsulationHash } from './computed.js';
import { keepingChecksums, routeTo } from './editing.js';
import { addressesOf, etherType, following, forced, IP, leastSize, outermost, TAGS, u16, walk } from './headers.js';
import {
  compensate,
  endPoints,
  guessType,
  headerAt,
  isPartial,
  lastStopOfIpv6,
  sum,
  typeAfter,
  typeNamed,
  upperChecksum,
} from './ip.js';
import { Refusal, translated } from './translating.js';

const BRIDGED = 0x6558;

function splice(packet, at, removed, added = [], { missing, type } = packet.bytes) {
  packet.bytes = Object.assign(join(packet.bytes.subarray(0, at), added, packet.bytes.subarray(at + removed)), {
    missing,
    type,
  });
  packet.headroom += removed - added.length;
  return packet.headroom < 0 ? 'no-headroom' : undefined;
}

const ecnOf = (bytes, { name, at }) => (bytes[at + 1] >> (name === 'ipv4' ? 0 : 4)) & 3;

/** Keeps the bytes from `at` to `limit`, which are of a type. An IP packet ends where it says. */
function cut(packet, type, at, end, limit) {
  const { bytes } = packet;
  const [name] = etherType(type);
  const stated = Math.min(limit, (IP.includes(name) && headerAt(bytes, at, end, name, limit)?.limit) || limit);
  const kept = bytes.subarray(at, Math.min(end, stated));
  packet.bytes = Object.assign(kept, { type, missing: Math.min(bytes.missing ?? 0, stated - at - kept.length) });
  packet.headroom += at;
}

function dropTags(packet) {
  const { bytes } = packet;
  let [type, at] = [bytes.type, 0];
  for (; TAGS.includes(type) && at + 4 <= bytes.length; at += 4) type = u16(bytes, at + 2);
  if (at > 0 && !TAGS.includes(type)) cut(packet, type, at, bytes.length, bytes.length + (bytes.missing ?? 0));
}

function encapsulate(packet, { definition }) {
  const last = definition.at(-1);
  if (last.item !== 'eth' || last.type) dropTags(packet);
  const { bytes } = packet;
  const [hash, { ip }] = [encapsulationHash(bytes), outermost(bytes)];
  const [overIpv6, tos] = [definition.some(({ item }) => item === 'ipv6'), ip ? ecnOf(bytes, ip) : 0];
  const builders = {
    eth: (item, inner) => raw(ethernet({ ...item, type: item.type || undefined }, inner)),
    vlan: ({ tci }, inner) => vlan(tci, inner),
    ipv4: (item, inner) => ipv4({ ...item, tos }, inner),
    ipv6: (item, inner) => ipv6({ ...item, tos }, inner),
    udp: ({ src, dst }, inner) =>
      udp({ src: src || 49152 + (hash % 16384), dst: dst || 4789, checksum: overIpv6 }, inner),
    vxlan: ({ vni }, inner) => vxlan(vni, inner.bytes()),
    geneve: ({ vni }, inner) => geneve(vni, [], inner),
    nvgre: ({ tni }, inner) => nvgre(tni, hash % 256, inner.bytes()),
    gre: (_, inner) => gre({}, inner),
    gtp: ({ teid }, inner) => gtp(teid, undefined, inner),
    mpls: ({ label }, inner) => mpls([label], inner),
  };
  // Zeros in the place of what is missing give the right lengths, and add nothing to a checksum.
  const whole = raw(join(bytes, Buffer.alloc(bytes.missing ?? 0)), { etherType: bytes.type ?? BRIDGED });
  const wrapped = definition.reduceRight((inner, item) => builders[item.item](item, inner), whole).bytes();
  packet.route = undefined;
  return splice(packet, 0, bytes.length, wrapped.subarray(0, wrapped.length - (bytes.missing ?? 0)), {
    missing: bytes.missing,
  });
}

/** RFC 6040, figure 4: by the inner field, what it becomes under each outer one. */
const ECN_AFTER = [
  [0, 0, 0, 'ecn'],
  [1, 1, 1, 3],
  [2, 1, 2, 3],
  [3, 3, 3, 3],
];

function applyMarks({ bytes }, outer) {
  const { ip } = outermost(bytes);
  const ecn =
    ip && outer.reduceRight((inner, each) => (inner === 'ecn' ? inner : ECN_AFTER[inner][each]), ecnOf(bytes, ip));
  if (!ip || ecn === 'ecn') return ecn;
  keepingChecksums(bytes, ip, () => (bytes[ip.at + 1] ^= (ecn ^ ecnOf(bytes, ip)) << (ip.name === 'ipv4' ? 0 : 4)));
}

/** The type and the start of what follows the last header that is removed, or nothing if it has no payload. */
function payloadOf(bytes, last) {
  let [type, at] = [typeAfter(bytes, last), last.at + last.size];
  if (last.name === 'gtp' && !last.peeks) return [];
  if (last.name === 'gre' && (type === 0x88be || type === 0x22eb)) {
    at += type === 0x88be ? 8 : 12 + 8 * (bytes[at + 11] & 1);
    return at > last.end ? [] : [BRIDGED, at];
  }
  const inner = !type && last.name === 'ipv6' && following(bytes, last, [...IP, 'eth', 'mpls']);
  return inner ? [typeNamed([inner.name]), inner.at] : [type, at];
}

/** A packet that lacks the route loses `otherwise` bytes. */
function endTunnel(packet, route, otherwise) {
  const { bytes } = packet;
  const [last, removed] = [walk(bytes, route), []];
  packet.route = undefined;
  if (!last && !(otherwise <= bytes.length)) return undefined;
  const { ip } = outermost(bytes);
  for (let header = last ?? (ip?.at < otherwise ? ip : {}); header.name; header = header.below) removed.unshift(header);
  const networks = removed.filter(({ name }) => IP.includes(name));
  if (networks.some((network) => isPartial(bytes, network))) return 'fragment';
  let { end, limit } = last ?? { end: bytes.length, limit: bytes.length + (bytes.missing ?? 0) };
  for (const { at } of removed.filter(({ name }) => name === 'udp'))
    if (at + u16(bytes, at + 4) >= last.at + last.size) limit = Math.min(limit, at + u16(bytes, at + 4));
  const [type, at] = last ? payloadOf(bytes, { ...last, limit }) : [undefined, otherwise];
  if (at === undefined) return 'no-link-header';
  const marks = networks.map((network) => ecnOf(bytes, network));
  cut(packet, type || guessType(bytes, at, end, limit), at, end, Math.max(at, limit));
  return applyMarks(packet, marks);
}

const routeOf = ({ definition }) =>
  definition.map(({ item }, n) => (definition[n - 1]?.item === 'udp' ? forced(item) : [item]));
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
  const [before, isStated] = [endPoints(bytes, ip), u16(bytes, ip.at + 4) > 0 || ip.end === ip.at + 40];
  const [removed, added, type] = edit(bytes[named], bytes.subarray(at), addressesOf(bytes, ip).subarray(16)) ?? [];
  if (!added) return undefined;
  if (u16(bytes, ip.at + 4) + added.length - removed > 0xffff) return 'too-big';
  if (isStated) bytes.writeUInt16BE(u16(bytes, ip.at + 4) + added.length - removed, ip.at + 4);
  bytes[named] = type;
  const reason = splice(packet, at, removed, added);
  const changed = walk(packet.bytes, [['eth'], ['ipv6']]);
  const [above, after] = [upperChecksum(packet.bytes, changed), endPoints(packet.bytes, changed)];
  if (above && after.length === before.length) compensate(packet.bytes, above, sum(before), sum(after));
  return reason;
}

function removal(type, next, rest, destination) {
  if (next !== type) return undefined;
  const header = rest.subarray(0, 8 + 8 * rest[1]);
  const stop = type === 43 && header[3] > 0 ? lastStopOfIpv6(header, destination) : destination;
  stop?.copy(destination);
  return stop && [header.length, [], header[0]];
}

function translate(packet, { type: to6 }) {
  const ip = walk(packet.bytes, [['eth'], [to6 ? 'ipv4' : 'ipv6']]);
  packet.route = undefined;
  try {
    const rest = ip && translated(packet.bytes, ip, packet.identify);
    return ip && splice(packet, ip.at - 2, packet.bytes.length - ip.at + 2, rest, rest);
  } catch (error) {
    if (error instanceof Refusal) return error.message;
    throw error;
  }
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
  raw_decap: (packet, action) =>
    endTunnel(
      packet,
      routeOf(action),
      action.definition.reduce((size, { item }) => size + leastSize(item), 0),
    ),
  of_push_vlan(packet, { ethertype }) {
    const tag = walk(packet.bytes, [['eth'], ['vlan']]);
    return !walk(packet.bytes, [['eth']])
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
      (...found) => removal(type, ...found),
    ),
  nat64: translate,
};
