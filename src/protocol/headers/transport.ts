import { bits, defineHeader, integer } from '../header.js';

const ports = { src: integer(0, 16), dst: integer(16, 16) };

export const udp = defineHeader({
  name: 'udp',
  about: 'UDP (RFC 768)',
  size: 8,
  extent: { bits: bits(32, 16), base: 0 },
  fields: ports,
  defaultMask: ['src', 'dst'],
  tuple: ['src', 'dst'],
  selectedBy: { ip: [17] },
  next: { space: 'udp', by: ports.dst },
  checksum: { at: 6, covers: 'payload', pseudoHeader: true, zeroIsAbsent: true },
});

export const tcp = defineHeader({
  name: 'tcp',
  about: 'TCP (RFC 9293)',
  size: 20,
  length: { base: 0, terms: [{ bits: bits(96, 4), scale: 4 }] },
  presets: [{ bits: bits(96, 4), value: 5 }],
  fields: { ...ports, flags: integer(104, 8) },
  defaultMask: ['src', 'dst'],
  tuple: ['src', 'dst'],
  selectedBy: { ip: [6] },
  checksum: { at: 16, covers: 'payload', pseudoHeader: true },
});

export const sctp = defineHeader({
  name: 'sctp',
  about: 'SCTP (RFC 9260)',
  size: 12,
  fields: { ...ports, tag: integer(32, 32), cksum: integer(64, 32) },
  defaultMask: ['src', 'dst'],
  tuple: ['src', 'dst'],
  selectedBy: { ip: [132] },
  crcAt: 8,
});
