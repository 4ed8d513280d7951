/**
 * The classifier for rules with masks, prefixes and ranges, after TupleMerge (Daly and others, 2019).
 *
 * A rule can live in any tuple whose mask covers only bits that the rule fixes. A new tuple takes a looser mask than
 * its first rule has, so rules of many different masks come to share a few tuples, and a lookup is one hash probe for
 * each tuple that could still hold a better rule. When too many rules of a tuple collide, further ones go to a
 * stricter tuple. Unlike in the paper, rules never move, so readers need no lock.
 *
 * It stops scaling when rules differ only in bits that none of them fixes, such as thousands of overlapping port
 * ranges between the same two prefixes: those share a cell, which is searched in order.
 */

import type { Arena } from '../memory/arena.js';
import { type Classifier, type ClassifierContext, compareRanks, rankedList } from './classifier.js';
import { Rank, RuleRecord, TableRecord } from './records.js';
import { Entry, entrySize, Tuple, writeLane } from './tuple.js';

const MAX_COLLISIONS = 8;

/** A field's bytes in the key. */
export interface KeySpan {
  readonly at: number;
  readonly size: number;
}

function popcount(lanes: Uint16Array): number {
  let count = 0;
  for (let bits of lanes) for (; bits; bits &= bits - 1) count++;
  return count;
}

export class TupleSpace implements Classifier {
  private readonly arena: Arena;
  /** Strictest mask first. */
  private tuples: Tuple[] = [];
  /** The tuples' records in the order that the workers have. */
  private published: number[] = [];
  /** Where an entry is put together. */
  private readonly entry: number;

  constructor(
    private readonly context: ClassifierContext,
    private readonly table: number,
    private readonly fields: readonly KeySpan[],
    private readonly keySize: number,
    /** `inverted` rules match what is outside them, so no bit of a key says where they are. A `passthru` rule hides no twin. */
    private readonly kind: { readonly inverted?: boolean; readonly passthru?: boolean } = {},
  ) {
    this.arena = context.heap.arena;
    this.entry = context.heap.allocate(entrySize(keySize));
    this.publish([]);
  }

  add(rule: number): number {
    const fixed = this.describe(rule);
    const homes = this.tuples.filter((tuple) => this.fits(tuple, fixed));
    const twin = this.locate(rule, homes)?.twin;
    if (twin) return twin;
    const home = homes.find((tuple) => this.hasRoom(tuple, rule)) ?? this.openTuple(fixed, homes[0]);
    try {
      home.update(0, this.entry);
    } finally {
      this.closeIfEmpty(home);
    }
    this.keepOrder();
    return 0;
  }

  find(rule: number): number {
    return this.home(rule).twin;
  }

  replace(rule: number, twin: number): void {
    const { tuple } = this.home(rule);
    this.describe(twin);
    tuple.update(rule, this.entry);
  }

  remove(rule: number): void {
    const { tuple } = this.home(rule);
    tuple.update(rule, 0);
    this.closeIfEmpty(tuple);
  }

  private closeIfEmpty(tuple: Tuple): void {
    if (tuple.count > 0) return;
    this.publish(this.tuples.filter((other) => other !== tuple));
    tuple.dispose();
  }

  rules(): number[] {
    return this.tuples.flatMap(({ all }) => all.map((entry) => this.arena.get32(entry, Entry.rule)));
  }

  dispose(): void {
    for (const tuple of this.tuples) tuple.dispose();
    this.context.reclaimer.retire(this.arena.get32(this.table, TableRecord.index));
    this.context.heap.free(this.entry);
  }

  /** Fills `this.entry` for a rule, and returns by lane the bits that are the same in every key that it matches. */
  private describe(rule: number): Uint16Array {
    const { arena, entry, keySize } = this;
    const lane = (part: number, at: number): number => {
      const address = rule + RuleRecord.match.offset + part * keySize + at;
      return (arena.u8[address] << 8) | arena.u8[address + 1];
    };
    const fixed = new Uint16Array(keySize / 2);
    arena.copyWords(entry, rule, Rank.priority.offset + 4);
    arena.set32(entry, Entry.rule, rule);
    for (const field of this.fields) {
      // After the first lane in which a wide range's ends differ, any value may be inside it.
      let open = false;
      for (let at = field.at; at < field.at + field.size; at += 2) {
        const [mask, low, high]: number[] = open ? [0, 0, 0] : [lane(0, at), lane(1, at), lane(2, at)];
        writeLane(arena, entry, at / 2, mask, low, high);
        fixed[at / 2] = mask & (-1 << (32 - Math.clz32(low ^ high)));
        open ||= low !== high;
      }
    }
    return this.kind.inverted ? fixed.fill(0) : fixed;
  }

  private fits(tuple: Tuple, fixed: Uint16Array): boolean {
    for (let lane = 0; lane < fixed.length; lane++) if (tuple.mask[lane] & ~fixed[lane]) return false;
    return true;
  }

  private locate(rule: number, homes: readonly Tuple[]): { tuple: Tuple; twin: number } | undefined {
    const match = RuleRecord.match.offset;
    for (const tuple of homes) {
      for (const entry of tuple.neighbours(rule)) {
        const twin = this.arena.get32(entry, Entry.rule);
        if (this.kind.passthru ? twin === rule : this.arena.sameWords(twin + match, rule + match, 3 * this.keySize))
          return { tuple, twin };
      }
    }
    return undefined;
  }

  private home(rule: number): { tuple: Tuple; twin: number } {
    const fixed = this.describe(rule);
    const found = this.locate(
      rule,
      this.tuples.filter((tuple) => this.fits(tuple, fixed)),
    );
    if (!found) throw new Error('the rule is not in its classifier');
    return found;
  }

  private hasRoom(tuple: Tuple, rule: number): boolean {
    const neighbours = tuple.neighbours(rule);
    if (neighbours.length < MAX_COLLISIONS) return true;
    return (
      neighbours.filter((entry) => tuple.collide(this.arena.get32(entry, Entry.rule), rule)).length < MAX_COLLISIONS
    );
  }

  /** The loosest useful mask that is stricter than that of the tuple which is too crowded, if there is one. */
  private openTuple(fixed: Uint16Array, crowded?: Tuple): Tuple {
    const masks = [0, 1, 2].map((strictness) => this.loosen(fixed, strictness));
    const mask = masks.find((candidate) => !crowded || popcount(candidate) > popcount(crowded.mask));
    if (!mask) return crowded as Tuple;
    const tuple = new Tuple(this.context, mask, (rule) => rule + RuleRecord.match.offset + this.keySize);
    this.publish([...this.tuples, tuple].sort((a, b) => popcount(b.mask) - popcount(a.mask)));
    return tuple;
  }

  /**
   * Strictness 0 keeps only addresses, cut back to whole bytes and at most three quarters of their length. 1 keeps the
   * whole bytes of addresses, and other fields that are fixed entirely. 2 keeps everything.
   */
  private loosen(fixed: Uint16Array, strictness: number): Uint16Array {
    const mask = fixed.slice();
    if (strictness === 2) return mask;
    for (const { at, size } of this.fields) {
      const lanes = mask.subarray(at / 2, (at + size) / 2);
      if (size === 2) {
        if (strictness === 0 || (lanes[0] & (lanes[0] + 1)) !== 0) lanes[0] = 0;
        continue;
      }
      let keep = Math.min(popcount(lanes), size * (strictness === 0 ? 6 : 8)) & ~7;
      for (let lane = 0; lane < lanes.length; lane++, keep -= 16)
        lanes[lane] &= keep >= 16 ? 0xffff : keep > 0 ? 0xff00 : 0;
    }
    return mask;
  }

  /** The order only spares lookups work, so it need not change in the same step as a rule. */
  private keepOrder(): void {
    const { published } = this;
    if (published.some((record, n) => n > 0 && compareRanks(this.arena, published[n - 1], record) > 0)) {
      this.publish(this.tuples);
    }
  }

  private publish(tuples: Tuple[]): void {
    const { arena } = this;
    const records = tuples.map(({ record }) => record).sort((a, b) => compareRanks(arena, a, b));
    const old = arena.get32(this.table, TableRecord.index);
    arena.publish(this.table, TableRecord.index, rankedList(this.context.heap, records));
    if (old) this.context.reclaimer.retire(old);
    [this.tuples, this.published] = [tuples, records];
  }
}
