/** What depends on the addresses in an IP header. */
import { type Bits, bits } from './header.js';

/** A protocol whose checksum covers a pseudo-header. */
export interface UpperLayer {
  readonly protocol: number;
  /** Where its checksum lies, in bytes. */
  readonly at: number;
  /** UDP's rule: 0 means that there is none, and a computed 0 is sent as 0xffff. */
  readonly zeroIsAbsent?: boolean;
  /** Only version 3 has the pseudo-header, and these bits hold the version. */
  readonly version3?: Bits;
  /** Over IPv4 it has none, or some senders give it one and others do not. */
  readonly overIpv4?: 'never' | 'disputed';
}

export const UPPER_LAYERS: Readonly<Record<string, UpperLayer>> = {
  /** RFC 9293, section 3.1. */
  tcp: { protocol: 6, at: 16 },
  /** RFC 768. */
  udp: { protocol: 17, at: 6, zeroIsAbsent: true },
  /** RFC 4340, section 9.1. */
  dccp: { protocol: 33, at: 6 },
  /** RFC 4443, section 2.3. */
  icmp6: { protocol: 58, at: 2 },
  /** RFC 5340, appendix A.3.1, and over IPv4 RFC 7949. */
  ospf: { protocol: 89, at: 12, version3: bits(0, 8) },
  /** RFC 7761, section 4.9. */
  pim: { protocol: 103, at: 2, overIpv4: 'never' },
  /** RFC 9568, section 5.2.8, leaves it out over IPv4, but RFC 5798 was widely read as asking for it. */
  vrrp: { protocol: 112, at: 6, version3: bits(0, 4), overIpv4: 'disputed' },
  /** RFC 6275, section 6.1.1. */
  mobility: { protocol: 135, at: 4, overIpv4: 'never' },
  /** RFC 3828, section 3.1. */
  udpLite: { protocol: 136, at: 6, zeroIsAbsent: true },
  /** RFC 7401, section 5.1.1. */
  hip: { protocol: 139, at: 4 },
};

/** The messages that quote the packet which caused them, after a header of 8 bytes (RFC 792; RFC 4443, section 3). */
export const ICMP_ERRORS = {
  ipv4: { protocol: 1, types: [3, 4, 5, 11, 12] },
  ipv6: { protocol: 58, types: [1, 2, 3, 4] },
};
export const QUOTE_OFFSET = 8;
