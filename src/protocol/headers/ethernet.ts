import { bits, defineHeader, followedBy, integer, ipv4Address, macAddress } from '../header.js';

/** Transparent Ethernet bridging: the EtherType by which a tunnel says that it carries a whole frame. */
export const BRIDGED_ETHERNET = 0x6558;

export const eth = defineHeader({
  name: 'eth',
  about: 'Ethernet',
  size: 14,
  fields: { dst: macAddress(0), src: macAddress(48), type: integer(96, 16), has_vlan: followedBy('vlan') },
  defaultMask: ['dst', 'src'],
  // Under MPLS nothing says what follows, so a pattern that names eth there is taken at its word.
  selectedBy: { ethertype: [BRIDGED_ETHERNET], ip: [143], gpe: [3], nibble: [...Array(16).keys()] },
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

export const eTag = defineHeader({
  name: 'e_tag',
  about: 'IEEE 802.1BR tag',
  size: 8,
  fields: { grp_ecid_b: integer(18, 14) },
  defaultMask: ['grp_ecid_b'],
  selectedBy: { ethertype: [0x893f] },
  next: { space: 'ethertype', by: bits(48, 16), skips: ['vlan'] },
});

export const arp = defineHeader({
  name: 'arp_eth_ipv4',
  about: 'ARP for IPv4 over Ethernet (RFC 826)',
  size: 28,
  requires: [
    { bits: bits(0, 16), value: 1 },
    { bits: bits(16, 16), value: 0x0800 },
    { bits: bits(32, 16), value: 0x0604 },
  ],
  fields: { sha: macAddress(64), spa: ipv4Address(112), tha: macAddress(144), tpa: ipv4Address(192) },
  defaultMask: ['sha', 'spa', 'tha', 'tpa'],
  selectedBy: { ethertype: [0x0806] },
});
