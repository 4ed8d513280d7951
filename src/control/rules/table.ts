import {
  type Classifier,
  type ClassifierContext,
  compareRanks,
  lowerBound,
  resetBound,
} from '../../classify/classifier.js';
import { ExactTable } from '../../classify/exact-table.js';
import { isFiveTuple } from '../../classify/five-tuple.js';
import { IndexTable } from '../../classify/index-table.js';
import { PrefixTrie } from '../../classify/prefix-trie.js';
import { TableRecord } from '../../classify/records.js';
import { TupleSpace } from '../../classify/tuple-space.js';
import type { MatchShape } from '../../flow/shape/match.js';
import type { Arena } from '../../memory/arena.js';
import type { Part, Parts } from '../workers/parts.js';
import type { Group } from './group.js';

const MOST_RULES_FOR_A_TREE = 16_384;

/** The template table that a table is a part of. */
export interface TableOwner {
  readonly id: number;
  readonly serial: number;
  readonly resizing: boolean;
  count: number;
}

function classifierFor(
  context: ClassifierContext,
  record: number,
  { method, key, keySize, inverted, passthru }: MatchShape,
): Classifier {
  switch (method) {
    case 'exact':
      return new ExactTable(context, record, keySize);
    case 'prefix':
      return new PrefixTrie(context, record);
    case 'ternary':
      return new TupleSpace(context, record, key, keySize, { inverted, passthru });
    case 'indexed':
      return new IndexTable(context, record, keySize);
  }
}

/** The rules of one pattern shape in one group: either plain rules, or those of one template table. */
export class Table {
  readonly record: number;
  readonly classifier: Classifier;
  readonly matcherSlot: number;
  count = 0;
  private readonly arena: Arena;
  private readonly isFiveTuple: boolean;
  /** By the rule that is in the classifier, its twins that wait for it to go, best first. Workers never see those. */
  private readonly hidden = new Map<number, number[]>();

  constructor(
    private readonly context: ClassifierContext,
    readonly group: Group,
    readonly match: MatchShape,
    private readonly parts: Parts,
    readonly matcher: Part,
    readonly owner?: TableOwner,
  ) {
    this.arena = context.heap.arena;
    this.matcherSlot = matcher.number;
    this.isFiveTuple = !owner && isFiveTuple(match);
    this.record = context.heap.allocate(TableRecord.SIZE);
    resetBound(this.arena, this.record);
    this.arena.set32(this.record, TableRecord.matcher, matcher.number);
    this.classifier = classifierFor(context, this.record, match);
    group.link(this.record);
    parts.acquire(matcher);
  }

  /** Template tables and large ones are left alone: they are quick as they are, and likely to keep changing. */
  get suitsTree(): boolean {
    return this.isFiveTuple && this.count <= (this.match.method === 'ternary' ? 10 : 1) * MOST_RULES_FOR_A_TREE;
  }

  /** False if a template table already has a rule with this match. */
  insert(rule: number): boolean {
    this.changing();
    if (lowerBound(this.arena, this.record, rule)) this.group.keepOrder();
    const twin = this.classifier.add(rule);
    if (twin && this.owner) return false;
    if (twin) this.addTwin(twin, rule);
    this.count++;
    return true;
  }

  /** Puts a rule with the same match and rank in another's place. */
  replace(rule: number, next: number): void {
    this.changing();
    const visible = this.visibleTwin(rule);
    const twins = this.hidden.get(visible) ?? [];
    if (visible === rule) this.show(rule, next, twins);
    else twins[this.placeAmong(twins, rule)] = next;
  }

  remove(rule: number): void {
    this.changing();
    const visible = this.visibleTwin(rule);
    const twins = this.hidden.get(visible);
    if (!twins) this.classifier.remove(rule);
    else if (visible !== rule) this.show(visible, visible, twins, this.placeAmong(twins, rule));
    else this.show(visible, twins[0], twins, 0);
    this.count--;
  }

  dispose(): void {
    this.group.unlink(this.record);
    this.classifier.dispose();
    this.context.reclaimer.retire(this.record);
    this.parts.release(this.matcher);
  }

  private changing(): void {
    if (this.suitsTree) this.group.tree?.discard();
  }

  private visibleTwin(rule: number): number {
    return this.hidden.size > 0 ? this.classifier.find(rule) : rule;
  }

  private addTwin(visible: number, rule: number): void {
    const twins = this.hidden.get(visible) ?? [];
    const [better, worse] = compareRanks(this.arena, rule, visible) < 0 ? [rule, visible] : [visible, rule];
    this.show(visible, better, twins);
    twins.splice(this.placeAmong(twins, worse), 0, worse);
    this.hidden.set(better, twins);
  }

  /** Puts `next` in the classifier in the place of `visible`, and takes the twin at `leaving` out of those that wait. */
  private show(visible: number, next: number, twins: number[], leaving?: number): void {
    if (next !== visible) this.classifier.replace(visible, next);
    if (leaving !== undefined) twins.splice(leaving, 1);
    this.hidden.delete(visible);
    if (twins.length > 0) this.hidden.set(next, twins);
  }

  private placeAmong(twins: readonly number[], rule: number): number {
    let [low, high] = [0, twins.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (compareRanks(this.arena, twins[middle], rule) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
