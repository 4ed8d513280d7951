import {
  type Classifier,
  type ClassifierContext,
  compareRanks,
  lowerBound,
  resetBound,
} from '../classify/classifier.js';
import { ExactTable } from '../classify/exact-table.js';
import { TableRecord } from '../classify/records.js';
import { TupleSpace } from '../classify/tuple-space.js';
import type { Arena } from '../memory/arena.js';
import type { CompiledForm } from './forms.js';
import type { Group } from './group.js';

/** The rules of one pattern shape in one group. */
export class Table {
  readonly record: number;
  readonly matcherSlot: number;
  count = 0;
  private readonly arena: Arena;
  private readonly classifier: Classifier;
  /** By the rule that is in the classifier, its twins that wait for it to go, best first. Workers never see those. */
  private readonly hidden = new Map<number, number[]>();

  constructor(
    private readonly context: ClassifierContext,
    readonly number: number,
    readonly group: Group,
    { match, matcherSlot }: CompiledForm,
  ) {
    this.arena = context.heap.arena;
    this.matcherSlot = matcherSlot;
    this.record = context.heap.allocate(TableRecord.SIZE);
    resetBound(this.arena, this.record);
    this.arena.set32(this.record, TableRecord.matcher, matcherSlot);
    this.classifier =
      match.method === 'exact'
        ? new ExactTable(context, this.record, match.keySize)
        : new TupleSpace(context, this.record, match.key, match.keySize);
  }

  insert(rule: number): void {
    if (lowerBound(this.arena, this.record, rule)) this.group.keepOrder();
    const twin = this.classifier.add(rule);
    if (twin) this.addTwin(twin, rule);
    this.count++;
  }

  remove(rule: number): void {
    const visible = this.hidden.size > 0 ? this.classifier.find(rule) : rule;
    const twins = this.hidden.get(visible);
    if (!twins) this.classifier.remove(rule);
    else if (visible !== rule) this.show(visible, visible, twins, this.placeAmong(twins, rule));
    else this.show(visible, twins[0], twins, 0);
    this.count--;
  }

  dispose(): void {
    this.classifier.dispose();
    this.context.reclaimer.retire(this.record);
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
