import { bits, defineHeader, integer, ipv4Address } from '../header.js';

export const ipv4 = defineHeader({
  name: 'ipv4',
  about: 'IPv4 (RFC 791)',
  size: 20,
  length: { base: 0, terms: [{ bits: bits(4, 4), scale: 4 }] },
  extent: { bits: bits(16, 16), base: 0, endsPacket: true },
  requires: [{ bits: bits(0, 4), value: 4 }],
  presets: [
    { bits: bits(4, 4), value: 5 },

    { bits: bits(64, 8), value: 64 },
  ],
  fields: {
    version_ihl: integer(0, 8),
    tos: integer(8, 8),
    length: integer(16, 16),
    packet_id: integer(32, 16),
    fragment_offset: integer(48, 16),
    ttl: integer(64, 8),
    proto: integer(72, 8),
    src: ipv4Address(96),
    dst: ipv4Address(128),
  },
  defaultMask: ['src', 'dst'],
  tuple: ['src', 'dst', 'proto'],
  selectedBy: { ethertype: [0x0800], ip: [4], gpe: [1], ppp: [0x21], nibble: [4] },
  next: { space: 'ip', by: bits(72, 8) },
  fragment: { part: bits(50, 14), more: bits(50, 1), offset: bits(51, 13) },
  checksum: { at: 10, covers: 'header' },
  ecn: bits(14, 2),
  addresses: bits(96, 64),
});

export const icmp = defineHeader({
  name: 'icmp',
  about: 'ICMP (RFC 792)',
  size: 8,
  fields: { type: integer(0, 8), code: integer(8, 8), ident: integer(32, 16), seq: integer(48, 16) },
  defaultMask: ['type', 'code'],
  selectedBy: { ip: [1] },
  checksum: { at: 2, covers: 'payload' },
});
