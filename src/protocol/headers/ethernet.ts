import { bits, defineHeader, followedBy, integer, macAddress } from '../header.js';

/** Transparent Ethernet bridging: the EtherType by which a tunnel says that it carries a whole frame. */
export const BRIDGED_ETHERNET = 0x6558;

export const eth = defineHeader({
  name: 'eth',
  about: 'Ethernet',
  size: 14,
  fields: { dst: macAddress(0), src: macAddress(48), type: integer(96, 16), has_vlan: followedBy('vlan') },
  defaultMask: ['dst', 'src'],
  selectedBy: { ethertype: [BRIDGED_ETHERNET] },
  next: { space: 'ethertype', by: bits(96, 16), skips: ['vlan'] },
});

export const vlan = defineHeader({
  name: 'vlan',
  about: 'IEEE 802.1Q or 802.1ad tag',
  size: 4,
  fields: {
    tci: integer(0, 16),
    pcp: integer(0, 3),
    dei: integer(3, 1),
    vid: integer(4, 12),
    inner_type: integer(16, 16),
    has_more_vlan: followedBy('vlan'),
  },
  defaultMask: ['vid'],
  selectedBy: { ethertype: [0x8100, 0x88a8, 0x9100] },
  next: { space: 'ethertype', by: bits(16, 16), skips: ['vlan'] },
});
