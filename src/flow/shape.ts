/**
 * The form between rules and code. A rule is a shape plus values: the shape, described here, becomes code, and the
 * values become a record in shared memory. Shapes are plain data and say nothing of WebAssembly.
 */
import type { Layer } from '../protocol/catalogue.js';
import type { Bits, Header, HeaderField } from '../protocol/header.js';

export type Direction = 'transfer' | 'ingress' | 'egress';

/** The members of a packet's descriptor that rules can match. */
export type Metadata = 'source' | 'flags' | 'mark';

/** The low `width` bits of something that is known about a packet but is not in it. */
export interface MetadataField {
  readonly format: 'integer';
  readonly width: number;
  readonly member: Metadata;
}

export type Field = HeaderField | MetadataField;

/** A test of the descriptor that is the same for all rules of a shape. */
export interface Guard {
  readonly member: Metadata;
  readonly mask: number;
  readonly value: number;
}

/** A field's place in the key: in network order, at the end of a whole number of 16-bit lanes. */
export interface KeyField {
  /** An index into the shape's layers, or -1 for metadata. */
  readonly layer: number;
  readonly field: Field;
  readonly at: number;
  readonly size: number;
  /** Set in a ternary shape where a range can span more than one lane. */
  readonly wideRange?: boolean;
}

export type TableHash = 'crc32' | 'crc16' | 'linear';

/** How a packet finds its rule in a table whose rules are placed by index. */
export interface Indexing {
  /** Whether the rule's key must equal the packet's. */
  readonly compares: boolean;
  /** Without this, the packet brings its index. `bytes` are the offsets in the key of those that are hashed. */
  readonly hash?: { readonly function: TableHash; readonly bytes: readonly number[] };
}

export interface MatchShape {
  /**
   * An `exact` rule's record holds its key. A `prefix` rule's holds an IPv4 address, and its length in the last byte.
   * A `ternary` rule's holds three keys: the mask, the lowest and the highest. An `indexed` rule's holds its key too.
   */
  readonly method: 'exact' | 'prefix' | 'ternary' | 'indexed';
  /** The bytes of a mask that is the same for all rules, as a template's is. */
  readonly keyMask?: readonly number[];
  readonly indexing?: Indexing;
  readonly layers: readonly Layer[];
  readonly guards: readonly Guard[];
  readonly key: readonly KeyField[];
  readonly keySize: number;
}

/** An offset into a rule's action data. */
export type Slot = number;

export type Step =
  | { readonly do: 'count'; readonly counter: Slot }
  | { readonly do: 'age'; readonly timer: Slot }
  /** An indirect action: steps whose slots lie in data that several rules share. */
  | { readonly do: 'shared'; readonly handle: Slot; readonly steps: readonly Step[] }
  | { readonly do: 'mark'; readonly id: Slot }
  /** Replaces whole bytes of the last of the layers, if the packet has them. */
  | { readonly do: 'write'; readonly layers: readonly Layer[]; readonly bits: Bits; readonly value: Slot }
  | { readonly do: 'decrementTtl' }
  /** Removes the layers, if the packet has them. */
  | { readonly do: 'decapsulate'; readonly layers: readonly Layer[] }
  | Encapsulation
  | Fate;

export interface Encapsulation {
  readonly do: 'encapsulate';
  readonly bytes: Slot;
  readonly size: number;
  readonly headers: readonly { readonly header: Header; readonly at: number }[];
  /** The offset of a UDP source port that takes the inner flow's hash. */
  readonly entropyAt?: number;
}

export type Fate =
  | { readonly do: 'drop' }
  | { readonly do: 'jump'; readonly group: Slot; readonly index?: Slot }
  | { readonly do: 'queue'; readonly index: Slot }
  /** To the egress rules of a port, or with no slot of the port that it came from. */
  | { readonly do: 'send'; readonly port?: Slot }
  /** To the ingress rules of a port. */
  | { readonly do: 'receive'; readonly port: Slot };

/** Something that the control thread owns. The rule gives its number, and the control thread puts its address there. */
export interface Reference {
  readonly kind: 'counter' | 'group' | 'timer' | 'shared' | 'table';
  readonly slot: Slot;
  /** The index of the action that has it. */
  readonly action: number;
}

/** The kinds that are made for the rule when it needs them, and so cannot be missing. */
export const OWN_REFERENCES: readonly Reference['kind'][] = ['counter', 'group', 'timer'];

export interface ActionShape {
  readonly direction: Direction;
  readonly steps: readonly Step[];
  readonly references: readonly Reference[];
  /** A multiple of 8. */
  readonly dataSize: number;
}

/** A pattern's shape with an action list's: the hidden template of every rule that has both. */
export interface Form {
  readonly match: MatchShape;
  readonly actions: ActionShape;
  /** What `flow list` shows. */
  readonly itemNames: readonly string[];
  readonly actionNames: readonly string[];
  /** The older `ingress transfer`. */
  readonly ownPortOnly: boolean;
}

export function matchSize(shape: MatchShape): number {
  return shape.keySize * (shape.method === 'ternary' ? 3 : 1);
}
