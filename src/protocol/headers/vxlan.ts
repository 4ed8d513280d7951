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
