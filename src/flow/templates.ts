/** Templates and their tables, as plain data. */
import type { PartialAction } from './actions/index.js';
import type { Attributes, Directions } from './attributes.js';
import type { Item } from './items/index.js';
import type { TableHash } from './shape/match.js';

export const INSERTIONS = ['pattern', 'index', 'index_with_pattern'] as const;
export const TABLE_HASHES = ['default', 'linear', 'crc32', 'crc16'] as const;
export const MAX_TABLE_CAPACITY = 2 ** 25;
export const MAX_TEMPLATES_IN_TABLE = 64;

/** A template that names no direction suits any. An id that is left out is the port's highest plus 1. */
export interface PatternTemplate extends Directions {
  id?: number;
  /** Items without a mask are not checked, not even for being there. */
  relaxed?: boolean;
  /** Gives the masks, and each rule gives the values. A plain value stands for a full mask, and `last` allows ranges. */
  pattern: readonly Item[];
}

export interface ActionTemplate extends Directions {
  id?: number;
  /** A field that is given here is the same in all rules. Each rule gives the others. */
  actions: readonly PartialAction[];
}

export interface TableOptions extends Attributes {
  id?: number;
  /** The most rules that it holds. */
  capacity: number;
  /** Ids. A rule chooses among them by position. */
  patternTemplates: readonly number[];
  actionTemplates: readonly number[];
  insertion?: (typeof INSERTIONS)[number];
  hash?: (typeof TABLE_HASHES)[number];
  resizable?: boolean;
  /** Narrows a transfer table to packets that ports received, or that the application put into the switch. */
  origin?: 'wire' | 'application';
}

/** All that a thread needs to make rules for a table. */
export interface TableDescription {
  readonly options: TableOptions;
  readonly patterns: readonly PatternTemplate[];
  readonly actions: readonly ActionTemplate[];
}

export const hashOf = ({ hash = 'default' }: TableOptions): TableHash => (hash === 'default' ? 'crc32' : hash);
