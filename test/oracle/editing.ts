/** The actions that change fields. Checksums are summed afresh, where the product adjusts them. */
import { join } from '../../tools/packets.js';
import { crc32c } from '../support/traffic.js';
import { addressesOf, IP, step, u16, walk } from './headers.js';
import { compensate, endPoints, errorIn, sum, upperChecksum } from './ip.js';
import { bitsAt, usualRoute } from './matching.js';

/** A header that is to be edited, and part of which lies in another fragment. */
const HIDDEN = Symbol('hidden');
const CHECKSUM_AT = { ipv4: 10, tcp: 16, udp: 6, gre: 4, icmp6: 2 };

/** An edit inside a header leaves its pseudo-header as it is, so that is left out here. */
function ownChecksum(bytes, { name, at: start, size, end }) {
  const at = start + CHECKSUM_AT[name];
  if (!(name in CHECKSUM_AT) || (name === 'udp' && !u16(bytes, at)) || (name === 'gre' && bytes[start] < 0x80))
    return [];
  return {
    at,
    zero: name === 'udp' ? 0xffff : 0,
    covered: () => bytes.subarray(start, name === 'ipv4' ? start + size : end),
  };
}

function checksumAbove(bytes, ip) {
  const above = IP.includes(ip.name) && upperChecksum(bytes, ip);
  return above ? { ...above, covered: () => join(endPoints(bytes, ip), bytes.subarray(above.start, ip.end)) } : [];
}

/** What a change of an ICMP error's addresses does to its quote, and the checksums that this touches, innermost first. */
function quoteOf(bytes, ip) {
  const error = IP.includes(ip.name) && errorIn(bytes, ip);
  if (!error) return { checksums: [], follow() {} };
  const halves = (header) =>
    [0, 1].map((n, _, __, both = addressesOf(bytes, header)) =>
      both.subarray((n * both.length) / 2, ((n + 1) * both.length) / 2),
    );
  const [own, quoted] = [halves(ip), halves(error.quote).reverse()];
  const sides = [0, 1].filter((n) => own[n].equals(quoted[n]));
  const message =
    ip.name === 'ipv4' ? { at: error.at + 2, zero: 0, covered: () => bytes.subarray(error.at, ip.end) } : [];
  return {
    checksums: [checksumAbove(bytes, error.quote), ownChecksum(bytes, error.quote), message].flat(),
    follow: () => sides.map((n) => own[n].copy(quoted[n])),
  };
}

/** Of the whole packet, with zeros for what is not there. */
const crcOf = (bytes, { at, end, limit }) =>
  crc32c(join(bytes.subarray(at, at + 8), [0, 0, 0, 0], bytes.subarray(at + 12, end), Buffer.alloc(limit - end)));

/** Runs an edit, and then gives each checksum the value that leaves it exactly as right or as wrong as it was. */
export function keepingChecksums(bytes, header, edit) {
  const quote = quoteOf(bytes, header);
  const checksums = [quote.checksums, checksumAbove(bytes, header)].flat();
  for (let each = header; each.name; each = each.below) checksums.push(...[ownChecksum(bytes, each)].flat());
  const [before, crc] = [
    checksums.map(({ covered }) => sum(covered())),
    header.name === 'sctp' && crcOf(bytes, header),
  ];
  edit();
  quote.follow();
  if (header.name === 'sctp')
    bytes.writeInt32LE(bytes.readInt32LE(header.at + 8) ^ crc ^ crcOf(bytes, header), header.at + 8);
  for (const [n, checksum] of checksums.entries()) compensate(bytes, checksum, before[n], sum(checksum.covered()));
}

function change(bytes, header, offset, width, compute) {
  if (header === HIDDEN || (header?.name === 'sctp' && header.more)) return 'fragment';
  if (!header) return undefined;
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

/** An edit needs a header up to the end of its checksum, and a read only `reach` bytes. */
function find(packet, names, reach) {
  const route = routeTo(packet, names);
  const needed = Math.max(...route.at(-1).map((name) => ({ tcp: 18, udp: 8, sctp: 12 })[name] ?? 0));
  let isHidden = false;
  const undecided = () => (isHidden = needed > 0 && !reach);
  const header = walk(packet.bytes, route.with(-1, step(route.at(-1), { reach: reach ?? needed, undecided })));
  return isHidden ? HIDDEN : header;
}

const OPERATIONS = { set: (_, value) => value, add: (old, value) => old + value, sub: (old, value) => old - value };

function editor(names, offset, width, op = 'set') {
  return (packet, { action: _, ...argument }) =>
    change(packet.bytes, find(packet, names.split(' ')), offset, width, (old) =>
      OPERATIONS[op](old, BigInt(Object.values(argument)[0])),
    );
}

function changeTtl(packet, compute) {
  const ip = find(packet, IP);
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
  const origin = source && find(packet, [source], Math.max(4, Math.ceil((from + src_offset + width) / 8)));
  if (source && !origin) return target && change(packet.bytes, find(packet, [target]) === HIDDEN && HIDDEN);
  const cut = (value, shift) => BigInt.asUintN(width, BigInt(value) >> BigInt(shift));
  const given = () =>
    target ? bitsAt(src_value, (-size & 7) + dst_offset, width) : cut(src_value.readUInt32LE(), dst_offset);
  const value = source
    ? bitsAt(packet.bytes, origin.at * 8 + from + src_offset, width)
    : src_type === 'meta'
      ? cut(packet.meta, src_offset)
      : given();
  if (target)
    return change(packet.bytes, find(packet, [target]), start + dst_offset, width, (old) => OPERATIONS[op](old, value));
  const old = cut(packet.meta, dst_offset);
  packet.meta += Number(cut(OPERATIONS[op](old, value), 0) - old) * 2 ** dst_offset;
}

/** Each returns a reason to drop the packet, or nothing. */
export const EDITS = {
  set_mac_dst: editor('eth', 0, 48),
  set_mac_src: editor('eth', 48, 48),
  mac_swap: (packet) => change(packet.bytes, find(packet, ['eth']), 0, 96, (macs) => (macs >> 48n) | (macs << 48n)),
  of_set_vlan_vid: editor('vlan', 4, 12),
  of_set_vlan_pcp: editor('vlan', 0, 3),
  set_ipv4_src: editor('ipv4', 96, 32),
  set_ipv4_dst: editor('ipv4', 128, 32),
  set_ipv4_dscp: editor('ipv4', 8, 6),
  set_ipv6_src: editor('ipv6', 64, 128),
  set_ipv6_dst: editor('ipv6', 192, 128),
  set_ipv6_dscp: editor('ipv6', 4, 6),
  set_tp_src: editor('tcp udp sctp', 0, 16),
  set_tp_dst: editor('tcp udp sctp', 16, 16),
  inc_tcp_seq: editor('tcp', 32, 32, 'add'),
  dec_tcp_seq: editor('tcp', 32, 32, 'sub'),
  inc_tcp_ack: editor('tcp', 64, 32, 'add'),
  dec_tcp_ack: editor('tcp', 64, 32, 'sub'),
  set_ttl: (packet, { ttl_value }) => changeTtl(packet, () => ttl_value),
  dec_ttl: decrementTtl,
  of_dec_nw_ttl: decrementTtl,
  modify_field: modifyField,
};
