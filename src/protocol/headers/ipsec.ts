import { bits, defineHeader, integer } from '../header.js';

/** On the port for NAT traversal, four zero bytes mark IKE instead (RFC 3948). */
const NAT_TRAVERSAL = 4500;

export const esp = defineHeader({
  name: 'esp',
  about: 'IPsec ESP (RFC 4303)',
  size: 8,
  nonZero: bits(0, 32),
  fields: { spi: integer(0, 32), seq: integer(32, 32) },
  defaultMask: ['spi'],
  selectedBy: { ip: [50], udp: [NAT_TRAVERSAL] },
});

export const ah = defineHeader({
  name: 'ah',
  about: 'IPsec AH (RFC 4302)',
  size: 12,
  length: { base: 8, terms: [{ bits: bits(8, 8), scale: 4 }] },
  fields: { spi: integer(32, 32) },
  defaultMask: ['spi'],
  selectedBy: { ip: [51], udp: [NAT_TRAVERSAL] },
  next: { space: 'ip', by: bits(0, 8) },
});
