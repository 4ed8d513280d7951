import { bits, defineHeader, integer } from '../header.js';
import { BRIDGED_ETHERNET } from './ethernet.js';

export const vxlan = defineHeader({
  name: 'vxlan',
  about: 'VXLAN (RFC 7348), with the flags of its group policy and generic protocol extensions',
  size: 8,
  presets: [{ bits: bits(4, 1), value: 1 }],
  fields: {
    vni: integer(32, 24),
    flag_g: integer(0, 1),
    flag_ver: integer(2, 2),
    flag_i: integer(4, 1),
    flag_p: integer(5, 1),
    flag_b: integer(6, 1),
    flag_o: integer(7, 1),
    flag_d: integer(9, 1),
    flag_a: integer(12, 1),
    group_policy_id: integer(16, 16),
    protocol: integer(24, 8),
    first_rsvd: integer(8, 8),
    second_rsvd: integer(16, 8),
    third_rsvd: integer(24, 8),
    last_rsvd: integer(56, 8),
  },
  defaultMask: ['vni'],
  selectedBy: { udp: [4789] },
  next: { space: 'ethertype', by: BRIDGED_ETHERNET },
  tunnel: true,
});

export const vxlanGpe = defineHeader({
  name: 'vxlan-gpe',
  about: 'VXLAN with the generic protocol extension',
  size: 8,
  presets: [{ bits: bits(0, 8), value: 0x0c }],
  fields: {
    flags: integer(0, 8),
    rsvd0: integer(8, 16),
    protocol: integer(24, 8),
    vni: integer(32, 24),
    rsvd1: integer(56, 8),
  },
  defaultMask: ['vni'],
  selectedBy: { udp: [4790] },
  next: { space: 'gpe', by: bits(24, 8), skips: ['nsh'] },
  tunnel: true,
});

export const nsh = defineHeader({
  name: 'nsh',
  about: 'Network service header (RFC 8300)',
  size: 8,
  length: { base: 0, terms: [{ bits: bits(10, 6), scale: 4 }] },
  presets: [
    { bits: bits(4, 6), value: 63 },
    { bits: bits(10, 6), value: 2 },
    { bits: bits(20, 4), value: 2 },
  ],
  fields: {
    ttl: integer(4, 6),
    mdtype: integer(20, 4),
    next_proto: integer(24, 8),
    spi: integer(32, 24),
    sindex: integer(56, 8),
  },
  defaultMask: ['spi', 'sindex'],
  selectedBy: { ethertype: [0x894f], gpe: [4] },
  next: { space: 'gpe', by: bits(24, 8) },
  tunnel: true,
});
