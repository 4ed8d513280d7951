/** How ICMP messages translate between the IP versions: RFC 7915, sections 4.2 and 5.2. What is not here has no counterpart. */

export interface ErrorTranslation {
  readonly type: number;
  /** Without these, any code. */
  readonly codes?: readonly number[];
  /** The new type, and the new code unless it stays. */
  readonly to: readonly [type: number, code?: number];
  /** What the rest of the new header holds. */
  readonly holds?: 'mtu' | 'pointer' | 'nextHeader';
}

export interface IcmpVersion {
  readonly request: number;
  readonly reply: number;
  /** To the other version. */
  readonly errors: readonly ErrorTranslation[];
  /** From a run of this version's IP header to the other's field for it. */
  readonly pointers: readonly (readonly [first: number, last: number, to: number])[];
  /** The types that state their quote's length when an extension follows it, in which byte and in what unit (RFC 4884). */
  readonly quoteLength: { readonly types: readonly number[]; readonly at: number; readonly unit: number };
}

export const ICMP_VERSIONS: Readonly<Record<4 | 6, IcmpVersion>> = {
  4: {
    request: 8,
    reply: 0,
    errors: [
      { type: 3, codes: [0, 1, 5, 6, 7, 8, 11, 12], to: [1, 0] },
      { type: 3, codes: [9, 10, 13, 15], to: [1, 1] },
      { type: 3, codes: [2], to: [4, 1], holds: 'nextHeader' },
      { type: 3, codes: [3], to: [1, 4] },
      { type: 3, codes: [4], to: [2, 0], holds: 'mtu' },
      { type: 11, to: [3] },
      { type: 12, codes: [0, 2], to: [4, 0], holds: 'pointer' },
    ],
    // biome-ignore format: a table
    pointers: [[0, 0, 0], [1, 1, 1], [2, 3, 4], [8, 8, 7], [9, 9, 6], [12, 15, 8], [16, 19, 24]],
    quoteLength: { types: [3, 11, 12], at: 5, unit: 4 },
  },
  6: {
    request: 128,
    reply: 129,
    errors: [
      { type: 1, codes: [0, 2, 3], to: [3, 1] },
      { type: 1, codes: [1], to: [3, 10] },
      { type: 1, codes: [4], to: [3, 3] },
      { type: 2, to: [3, 4], holds: 'mtu' },
      { type: 3, to: [11] },
      { type: 4, codes: [0], to: [12, 0], holds: 'pointer' },
      { type: 4, codes: [1], to: [3, 2] },
    ],
    // biome-ignore format: a table
    pointers: [[0, 0, 0], [1, 1, 1], [4, 5, 2], [6, 6, 9], [7, 7, 8], [8, 23, 12], [24, 39, 16]],
    quoteLength: { types: [1, 3], at: 4, unit: 8 },
  },
};

/** The likely MTUs of RFC 1191, section 7, from the least that IPv6 can use. */
export const MTU_PLATEAUS = [1492, 2002, 4352, 8166, 17914, 32000];
export const LEAST_MTU = { 4: 68, 6: 1280 };
/** A quote that an extension follows is padded to this many bytes. */
export const LEAST_EXTENDED_QUOTE = 128;
