import { bits, defineHeader, followedBy, integer, ipv6Address, type Successor } from '../header.js';

export const NO_NEXT_HEADER = 59;

const nextHeaderAt = (offset: number): Successor => ({
  space: 'ip',
  by: bits(offset, 8),
  skips: ['ipv6_ext', 'ipv6_frag_ext'],
});

export const ipv6 = defineHeader({
  name: 'ipv6',
  about: 'IPv6 (RFC 8200)',
  size: 40,
  extent: { bits: bits(32, 16), base: 40, endsPacket: true },
  requires: [{ bits: bits(0, 4), value: 6 }],
  presets: [{ bits: bits(56, 8), value: 64 }],
  fields: {
    tc: integer(4, 8),
    flow: integer(12, 20),
    length: integer(32, 16),
    proto: integer(48, 8),
    hop: integer(56, 8),
    src: ipv6Address(64),
    dst: ipv6Address(192),
    has_frag_ext: followedBy('ipv6_frag_ext'),
  },
  defaultMask: ['src', 'dst'],
  tuple: ['src', 'dst', 'proto'],
  selectedBy: { ethertype: [0x86dd], ip: [41], gpe: [2], ppp: [0x57], nibble: [6] },
  next: nextHeaderAt(48),
  ecn: bits(10, 2),
  addresses: bits(64, 256),
});

export const ipv6Extension = defineHeader({
  name: 'ipv6_ext',
  about: 'Any IPv6 extension header',
  alsoMatches: ['ipv6_frag_ext'],
  size: 8,
  length: { base: 8, terms: [{ bits: bits(8, 8), scale: 8 }] },
  fields: { next_hdr: integer(0, 8) },
  defaultMask: ['next_hdr'],
  selectedBy: { ip: [60, 0, 43] },
  next: nextHeaderAt(0),
});

export const ipv6Fragment = defineHeader({
  name: 'ipv6_frag_ext',
  about: 'IPv6 fragment header',
  size: 8,
  fields: { next_hdr: integer(0, 8), frag_data: integer(16, 16), packet_id: integer(32, 32) },
  defaultMask: ['next_hdr'],
  selectedBy: { ip: [44] },
  next: nextHeaderAt(0),
  fragment: { more: bits(31, 1), offset: bits(16, 13) },
});

export const ipv6Routing = defineHeader({
  name: 'ipv6_routing_ext',
  about: 'IPv6 routing header, such as that of segment routing (RFC 8754)',
  size: 8,
  length: ipv6Extension.length,
  fields: { ext_next_hdr: integer(0, 8), ext_type: integer(16, 8), ext_seg_left: integer(24, 8) },
  defaultMask: ['ext_next_hdr', 'ext_type', 'ext_seg_left'],
  selectedBy: { ip: [43] },
  next: nextHeaderAt(0),
});
