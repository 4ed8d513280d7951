/**
 * How the catalogue describes a header. A description is plain data: the packet parser, the command grammar, validation
 * and the library's types all derive from it.
 */

/** A run of bits, counted from the most significant bit of a header's first byte. */
export interface Bits {
  readonly offset: number;
  readonly width: number;
}

/** How a value is written. */
export type Format = 'integer' | 'mac' | 'ipv4' | 'ipv6';

export interface StoredField<F extends Format = Format> extends Bits {
  readonly format: F;
}

/** One bit that no packet stores: whether a header of this name lies between this one and its payload. */
export interface FollowedBy {
  readonly format: 'integer';
  readonly width: 1;
  readonly followedBy: string;
}

export type HeaderField = StoredField | FollowedBy;

/** A family of numbers that name the next header. */
export type Space = 'ethertype' | 'ip' | 'udp';

export interface Successor {
  readonly space: Space;
  /** The field that holds the number, or the number itself if it never varies. */
  readonly by: Bits | number;
  /** Headers that are stepped over when a pattern does not name them. */
  readonly skips?: readonly string[];
}

/** `base` bytes plus each term's field times its scale. */
export interface Length {
  readonly base: number;
  readonly terms: readonly { readonly bits: Bits; readonly scale: number }[];
}

export interface Checksum {
  /** In bytes. */
  readonly at: number;
  readonly covers: 'header' | 'payload';
  /** Whether the addresses of the IP header below are summed too. */
  readonly pseudoHeader?: boolean;
  /** UDP's rule: 0 means that there is none, and a computed 0 is sent as 0xffff. */
  readonly zeroIsAbsent?: boolean;
}

export interface Header {
  readonly name: string;
  readonly about: string;
  /** Bytes in the fixed part, which holds every field. */
  readonly size: number;
  /** Bytes in all, when that varies. Less than `size` is malformed. */
  readonly length?: Length;
  /** Where the header states its length with its payload, less `base` bytes. */
  readonly extent?: { readonly bits: Bits; readonly base: number; readonly endsPacket?: boolean };
  /** Values without which the bytes are not this header. */
  readonly requires?: readonly { readonly bits: Bits; readonly value: number }[];
  /** Values that a header which Weir builds has where its definition gives 0. */
  readonly presets?: readonly { readonly bits: Bits; readonly value: number }[];
  readonly fields: Readonly<Record<string, HeaderField>>;
  /** The fields that are matched when an item has a spec and no mask. */
  readonly defaultMask: readonly string[];
  /** Its part of the 5-tuple, which rules with wildcards share one classifier for. */
  readonly tuple?: readonly string[];
  /** The numbers by which the header below names this one. The first is the usual one. */
  readonly selectedBy: Readonly<Partial<Record<Space, readonly number[]>>>;
  readonly next?: Successor;
  /** In a fragment, `part` is not 0, or is absent. In all but the first, `offset` is not 0 and no header follows. */
  readonly fragment?: { readonly part?: Bits; readonly offset: Bits };
  readonly checksum?: Checksum;
  /** The source and destination addresses, one after the other, that a pseudo-header sums. */
  readonly addresses?: Bits;
  /** Whether what follows is an inner packet. */
  readonly tunnel?: boolean;
}

export const bits = (offset: number, width: number): Bits => ({ offset, width });
export const integer = (offset: number, width: number): StoredField<'integer'> => ({
  offset,
  width,
  format: 'integer',
});
export const macAddress = (offset: number): StoredField<'mac'> => ({ offset, width: 48, format: 'mac' });
export const ipv4Address = (offset: number): StoredField<'ipv4'> => ({ offset, width: 32, format: 'ipv4' });
export const ipv6Address = (offset: number): StoredField<'ipv6'> => ({ offset, width: 128, format: 'ipv6' });
export const followedBy = (header: string): FollowedBy => ({ format: 'integer', width: 1, followedBy: header });

/** Keeps the name and the fields as literal types, for the library's `Item`. */
export function defineHeader<const Name extends string, Fields extends Record<string, HeaderField>>(
  header: Header & { name: Name; fields: Fields },
): Omit<Header, 'name' | 'fields'> & { readonly name: Name; readonly fields: Fields } {
  return header;
}
