/** Headers that no pattern names, but that Weir steps over on its way to a packet inside. */
import { type Bits, bits, type Header } from '../header.js';
import { BRIDGED_ETHERNET } from './ethernet.js';

const wrapper = (
  name: string,
  etherTypes: number[],
  size: number,
  by: Bits | number,
  rest: Partial<Header> = {},
): Header => ({
  name,
  about: '',
  size,
  fields: {},
  defaultMask: [],
  selectedBy: { ethertype: etherTypes },
  next: { space: 'ethertype', by },
  ...rest,
});

/** A smaller number in the place of an EtherType is the length of an IEEE 802.3 frame. */
export const LEAST_ETHER_TYPE = 0x600;

/** IEEE 802.2 with SNAP (RFC 1042), which follows such a length. */
export const snap = wrapper('snap', [], 8, bits(48, 16), {
  requires: [
    { bits: bits(0, 16), value: 0xaaaa },
    { bits: bits(16, 16), value: 0x0300 },
    { bits: bits(32, 16), value: 0 },
  ],
});

export const OTHER_TAGS = [
  // IEEE 802.1ah.
  wrapper('i_tag', [0x88e7], 4, BRIDGED_ETHERNET),
  wrapper('vn_tag', [0x8926], 6, bits(32, 16)),
  // IEC 62439-3.
  wrapper('hsr', [0x892f], 6, bits(32, 16)),
];

/** Types I and II of ERSPAN share it. Type I has no header, and is told by GRE's lack of a sequence number. */
export const ERSPAN_TYPE = 0x88be;

/** Types II and III (draft-foschiano-erspan). */
export const ERSPAN = [
  wrapper('erspan2', [ERSPAN_TYPE], 8, BRIDGED_ETHERNET),
  wrapper('erspan3', [0x22eb], 12, BRIDGED_ETHERNET, {
    length: { base: 12, terms: [{ bits: bits(95, 1), scale: 8 }] },
  }),
];
