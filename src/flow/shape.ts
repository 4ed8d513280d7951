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

export interface MatchShape {
  /** An `exact` rule's record holds its key. A `ternary` rule's holds three: the mask, the lowest and the highest. */
  readonly method: 'exact' | 'ternary';
  readonly layers: readonly Layer[];
  readonly guards: readonly Guard[];
  readonly key: readonly KeyField[];
  readonly keySize: number;
}

/** An offset into a rule's action data. */
export type Slot = number;

export type Step =
  | { readonly do: 'count'; readonly counter: Slot }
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
  | { readonly do: 'jump'; readonly group: Slot }
  | { readonly do: 'queue'; readonly index: Slot }
  /** To the egress rules of a port, or with no slot of the port that it came from. */
  | { readonly do: 'send'; readonly port?: Slot }
  /** To the ingress rules of a port. */
  | { readonly do: 'receive'; readonly port: Slot };

/** Something that the control thread owns. The rule gives its number, and the control thread puts its address there. */
export interface Reference {
  readonly kind: 'counter' | 'group';
  readonly slot: Slot;
}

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
  readonly summary: string;
  /** The older `ingress transfer`. */
  readonly ownPortOnly: boolean;
}

export function matchSize(shape: MatchShape): number {
  return shape.keySize * (shape.method === 'exact' ? 1 : 3);
}
