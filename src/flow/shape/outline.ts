/**
 * A rule is stored as nothing but a record of values. An outline is the rest: the items and actions that all rules of a
 * shape have, and where the record holds each of their fields. describe.ts puts the two together again.
 */
import type { ValueType } from '../../protocol/values.js';
import type { Reference, Slot } from './steps.js';

export interface Outline<Entry> {
  readonly entries: readonly Entry[];
  /** In a template table, the position of the template that it comes from. */
  readonly template?: number;
}

export interface ItemOutline {
  readonly item: string;
  /** What says where to match, and so is the same in all the rules. */
  readonly settings?: object;
  readonly fields: readonly (Pick<ValueType, 'format' | 'width'> & { name: string; at: number; size: number })[];
}

export interface NamedSlot {
  readonly name: string;
  readonly slot: Slot;
  readonly size: number;
  /** An integer in the CPU's order or in a packet's, any bytes, the address of something, or a list of actions. */
  readonly holds: 'integer' | 'network' | 'bytes' | Reference['kind'] | readonly ActionOutline[];
}

export interface ActionOutline {
  readonly action: string;
  /** The arguments that shape the code, and so are the same in all the rules. */
  settings?: object;
  readonly slots: NamedSlot[];
}
