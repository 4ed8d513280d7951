/** The actions that change fields. Checksums are summed afresh, where the product adjusts them. */
import { join } from '../../tools/packets.js';
import { sum } from './computed.js';
import { addressesOf, following, IP, u16, walk } from './headers.js';
import { bitsAt, usualRoute } from './matching.js';

const CHECKSUM_AT = { ipv4: 10, tcp: 16, udp: 6, gre: 4, icmp6: 2 };

function checksumOf(bytes, header) {
  const { name, at: start } = header;
  const at = start + CHECKSUM_AT[name];
  if (!(name in CHECKSUM_AT) || (name === 'udp' && !u16(bytes, at)) || (name === 'gre' && bytes[start] < 0x80))
    return [];
  let ip = header.below;
  while (ip && !IP.includes(ip.name)) ip = ip.below;
  const own = () => bytes.subarray(start, name === 'ipv4' ? start + header.size : header.end);
  // With segments left, the pseudo-header has the last one and not the destination.
  const routed = header.below.name?.startsWith('ipv6_') && following(bytes, ip, ['ipv6_routing_ext']);
  const addresses = () => addressesOf(bytes, ip).subarray(0, routed && bytes[routed.at + 3] > 0 ? 16 : 32);
  return [
    {
      at,
      zero: name === 'udp' ? 0xffff : 0,
      covered: name === 'ipv4' || name === 'gre' ? own : () => join(addresses(), own()),
    },
  ];
}

/** Runs an edit, and then gives each checksum the value that leaves it exactly as right or as wrong as it was. */
function keepingChecksums(bytes, header, edit) {
  const checksums = [];
  const above = IP.includes(header.name) && following(bytes, header, ['tcp', 'udp', 'icmp6']);
  for (let each = above || header; each.name; each = each.below) checksums.push(...checksumOf(bytes, each));
  const before = checksums.map(({ covered }) => sum(covered()));
  edit();
  checksums.forEach(({ at, covered, zero }, n) => {
    if (sum(covered()) === before[n]) return;
    bytes.writeUInt16BE(0, at);
    bytes.writeUInt16BE((before[n] - sum(covered()) + 0xffff) % 0xffff || zero, at);
  });
}

function change(bytes, header, offset, width, compute) {
  if (!header) return;
  const start = header.at * 8 + offset;
  const value = BigInt.asUintN(width, BigInt(compute(bitsAt(bytes, start, width))));
  keepingChecksums(bytes, header, () => {
    for (let bit = start; bit < start + width; bit++) {
      const mask = 0x80 >> (bit % 8);
      bytes[bit >> 3] = (bytes[bit >> 3] & ~mask) | ((value >> BigInt(start + width - 1 - bit)) & 1n ? mask : 0);
    }
  });
}

/** To the first of some headers that the pattern names, or else the usual way. */
export function routeTo({ route = [] }, names) {
  const last = route.findIndex((step) => step.some((name) => names.includes(name)));
  if (last < 0) return usualRoute(names);
  const target = Object.assign(
    route[last].filter((name) => names.includes(name)),
    { forced: route[last].forced },
  );
  return [...route.slice(0, last).filter(([name]) => name !== 'vlan' && !name.startsWith('ipv6_')), target];
}

const find = (packet, ...names) => walk(packet.bytes, routeTo(packet, names));
const OPERATIONS = { set: (_, value) => value, add: (old, value) => old + value, sub: (old, value) => old - value };

function editor(names, offset, width, op = 'set') {
  return (packet, { action: _, ...argument }) =>
    change(packet.bytes, find(packet, ...names.split(' ')), offset, width, (old) =>
      OPERATIONS[op](old, BigInt(Object.values(argument)[0])),
    );
}

function changeTtl(packet, compute) {
  const ip = find(packet, ...IP);
  const offset = ip?.name === 'ipv4' ? 8 : 7;
  if (ip && compute(packet.bytes[ip.at + offset]) === undefined) return 'ttl-expired';
  change(packet.bytes, ip, offset * 8, 8, (ttl) => compute(Number(ttl)));
}

const decrementTtl = (packet) => changeTtl(packet, (ttl) => (ttl > 1 ? ttl - 1 : undefined));

// biome-ignore format: a table
export const FIELDS = {
  mac_src: ['eth', 48, 48], vlan_id: ['vlan', 4, 12], ipv4_dscp: ['ipv4', 8, 6], ipv4_src: ['ipv4', 96, 32],
  ipv6_flow_label: ['ipv6', 12, 20], ipv6_dst: ['ipv6', 192, 128], tcp_seq_num: ['tcp', 32, 32],
  udp_port_src: ['udp', 0, 16], vxlan_vni: ['vxlan', 32, 24], meta: [undefined, 0, 32],
};

function modifyField(packet, { op, dst_type, dst_offset, src_type, src_offset, src_value, width }) {
  const [[target, start, size], [source, from] = []] = [FIELDS[dst_type], FIELDS[src_type]];
  const origin = source && find(packet, source);
  if (source && !origin) return;
  const cut = (value, shift) => BigInt.asUintN(width, BigInt(value) >> BigInt(shift));
  const given = () =>
    target ? bitsAt(src_value, (-size & 7) + dst_offset, width) : cut(src_value.readUInt32LE(), dst_offset);
  const value = source
    ? bitsAt(packet.bytes, origin.at * 8 + from + src_offset, width)
    : src_type === 'meta'
      ? cut(packet.meta, src_offset)
      : given();
  if (target)
    return change(packet.bytes, find(packet, target), start + dst_offset, width, (old) => OPERATIONS[op](old, value));
  const old = cut(packet.meta, dst_offset);
  packet.meta += Number(cut(OPERATIONS[op](old, value), 0) - old) * 2 ** dst_offset;
}

/** Each returns a reason to drop the packet, or nothing. */
export const EDITS = {
  set_mac_dst: editor('eth', 0, 48),
  set_mac_src: editor('eth', 48, 48),
  mac_swap: (packet) => change(packet.bytes, find(packet, 'eth'), 0, 96, (macs) => (macs >> 48n) | (macs << 48n)),
  of_set_vlan_vid: editor('vlan', 4, 12),
  of_set_vlan_pcp: editor('vlan', 0, 3),
  set_ipv4_src: editor('ipv4', 96, 32),
  set_ipv4_dst: editor('ipv4', 128, 32),
  set_ipv4_dscp: editor('ipv4', 8, 6),
  set_ipv6_src: editor('ipv6', 64, 128),
  set_ipv6_dst: editor('ipv6', 192, 128),
  set_ipv6_dscp: editor('ipv6', 4, 6),
  set_tp_src: editor('tcp udp', 0, 16),
  set_tp_dst: editor('tcp udp', 16, 16),
  inc_tcp_seq: editor('tcp', 32, 32, 'add'),
  dec_tcp_seq: editor('tcp', 32, 32, 'sub'),
  inc_tcp_ack: editor('tcp', 64, 32, 'add'),
  dec_tcp_ack: editor('tcp', 64, 32, 'sub'),
  set_ttl: (packet, { ttl_value }) => changeTtl(packet, () => ttl_value),
  dec_ttl: decrementTtl,
  of_dec_nw_ttl: decrementTtl,
  modify_field: modifyField,
};
