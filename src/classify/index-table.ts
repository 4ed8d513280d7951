/** An array of rules, for a table that places them by index. A rule's index lies after its key. */
import type { Arena } from '../memory/arena.js';
import type { Classifier, ClassifierContext } from './classifier.js';
import { List, RuleRecord, TableRecord } from './records.js';

export class IndexTable implements Classifier {
  /** The records of the tables that share the array. */
  private readonly tables: number[];
  private readonly arena: Arena;
  private list = 0;

  constructor(
    private readonly context: ClassifierContext,
    table: number,
    private readonly keySize: number,
  ) {
    this.arena = context.heap.arena;
    this.tables = [table];
    this.reserve(1);
  }

  /** Lets another matcher look rules up here. */
  share(table: number): void {
    this.tables.push(table);
    this.arena.publish(table, TableRecord.index, this.list);
  }

  at(index: number): number {
    return this.arena.u32[this.word(index)];
  }

  add(rule: number): number {
    const twin = this.find(rule);
    if (!twin) this.replace(rule, rule);
    return twin;
  }

  find(rule: number): number {
    return this.at(this.indexOf(rule));
  }

  replace(rule: number, twin: number): void {
    Atomics.store(this.arena.u32, this.word(this.indexOf(rule)), twin);
  }

  remove(rule: number): void {
    this.replace(rule, 0);
  }

  reserve(count: number): void {
    const { arena } = this;
    const old = this.list;
    this.list = this.context.heap.allocate(List.SIZE + count * 4);
    if (old) arena.copyWords(this.list, old, List.SIZE + Math.min(count, arena.get32(old, List.count)) * 4);
    arena.set32(this.list, List.count, count);
    for (const table of this.tables) arena.publish(table, TableRecord.index, this.list);
    if (old) this.context.reclaimer.retire(old);
  }

  dispose(): void {
    this.context.reclaimer.retire(this.list);
  }

  private indexOf(rule: number): number {
    return this.arena.u32[(rule + RuleRecord.match.offset + this.keySize) >>> 2];
  }

  private word(index: number): number {
    return ((this.list + List.entries.offset) >>> 2) + index;
  }
}
