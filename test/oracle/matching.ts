import { ITEMS } from '../../src/flow/items/index.js';
import { following, isHeader, wire } from './headers.js';

const IP = ['ipv4', 'ipv6'];
const UNDER = { eth: [], vlan: [['eth']], ipv4: [['eth']], ipv6: [['eth']], vxlan: [['eth'], IP, ['udp']] };
const implied = (name) => UNDER[name] ?? [['eth'], IP];

export function bitsAt(bytes, offset, width) {
  let value = 0n;
  for (let bit = offset; bit < offset + width; bit++)
    value = value * 2n + BigInt((bytes[bit >> 3] >> (7 - (bit % 8))) & 1);
  return value;
}

/** The generator always gives a mask, so default masks have tests of their own. */
function holds(actual, match, width) {
  if (typeof match !== 'object') return actual === BigInt(match);
  const all = 2n ** BigInt(width) - 1n;
  const mask = match.prefix === undefined ? BigInt(match.mask) : all ^ (all >> BigInt(match.prefix));
  const [low, high] = [match.spec, match.last || match.spec].map((end) => BigInt(end) & mask);
  return (actual & mask) >= low && (actual & mask) <= high;
}

export function fieldValue(bytes, header, name) {
  const field = ITEMS.get(header.name).fields[name];
  if (field.followedBy) return following(bytes, header, [field.followedBy]) ? 1n : 0n;
  return bitsAt(bytes, header.at * 8 + field.offset, field.width);
}

function metadataOf(packet, item) {
  if (item === 'mark') return packet.mark;
  return item === 'port_representor' ? undefined : item === 'void' ? 0 : packet.source;
}

export function matches(pattern, packet) {
  const { bytes } = packet;
  let header = wire(bytes);
  let namesPort = false;
  for (const { item, ...fields } of pattern) {
    if (isHeader(item)) {
      if (header.next === 'eth' && (!header.name || header.name === 'vxlan')) {
        for (const names of implied(item)) header = following(bytes, header, names);
      }
      header = following(bytes, header, [item], namesPort);
      if (!header) return false;
      namesPort = item === 'udp' && fields.dst !== undefined && fields.dst.mask !== 0n && fields.dst.prefix !== 0;
    } else if (metadataOf(packet, item) === undefined) return false;
    for (const [name, match] of Object.entries(fields)) {
      const actual = isHeader(item) ? fieldValue(bytes, header, name) : BigInt(metadataOf(packet, item));
      if (!holds(actual, match, ITEMS.get(item).fields[name].width)) return false;
    }
  }
  return true;
}
