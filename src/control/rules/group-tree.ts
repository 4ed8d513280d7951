/**
 * A decision tree that stands in for a group's tables of 5-tuple rules. It finds the winner in a few loads, but it cannot be
 * changed. So the first change removes it, lookups go back to the tables, and a new one is grown in the background once the
 * rules have been left alone for a moment.
 */

import { compareRanks, lowerBound, rankedList, resetBound } from '../../classify/classifier.js';
import { growTree } from '../../classify/decision-tree.js';
import { type Conditions, LANES, readFiveTuple } from '../../classify/five-tuple.js';
import { GroupRecord, RuleRecord, TableRecord } from '../../classify/records.js';
import { UnsuitableError } from '../../classify/tree-plan.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { OutOfMemoryError } from '../../memory/slabs.js';
import type { BackgroundTask, MemoryManager } from '../memory-manager.js';
import type { Parts } from '../workers/parts.js';
import type { Group } from './group.js';
import type { Table } from './table.js';

const QUIET_MILLISECONDS = 50;
/** With less, the tables are as quick. */
const [FEWEST_RULES, FEWEST_TABLES] = [16, 3];

export class GroupTree implements BackgroundTask {
  private growing?: Generator<void, void>;
  /** Of the heap: the tree, its table's record, and the group's list that has that. */
  private readonly blocks: number[] = [];
  private isDisturbed = false;
  private quietAt = 0;

  constructor(
    private readonly memory: MemoryManager,
    private readonly parts: Parts,
    private readonly group: Group,
    private readonly plainTables: ReadonlyMap<number, Table>,
  ) {
    this.discard();
  }

  /** Takes note of the changes since the last call. So the clock is read here, and not at each of a million changes. */
  due(): number {
    if (this.isDisturbed) this.quietAt = performance.now() + QUIET_MILLISECONDS;
    this.isDisturbed = false;
    return this.quietAt;
  }

  /** Call before any change to those rules, or to the group's list of tables. */
  discard(): void {
    if (this.isDisturbed) return;
    const { arena, reclaimer, tasks } = this.memory;
    if (this.blocks.length > 0) arena.publish(this.group.record, GroupRecord.quickTables, 0);
    for (const block of this.blocks.splice(0)) reclaimer.retire(block);
    [this.growing, this.isDisturbed] = [undefined, true];
    tasks.add(this);
  }

  step(): boolean {
    this.growing ??= this.grow();
    try {
      return !this.growing.next().done;
    } catch (error) {
      if (error instanceof UnsuitableError || error instanceof OutOfMemoryError) return false;
      throw error;
    }
  }

  private *grow(): Generator<void, void> {
    const { heap, arena } = this.memory;
    const members = [...this.plainTables.values()].filter(({ suitsTree }) => suitsTree);
    const isSlow = members.length >= FEWEST_TABLES || members.some(({ match }) => match.method === 'ternary');
    if (!isSlow || members.reduce((sum, { count }) => sum + count, 0) < FEWEST_RULES) return;
    const keep = (block: number): number => this.blocks[this.blocks.push(block) - 1];
    const conditions = yield* this.conditionsOf(members);
    const tree = yield* growTree(heap, conditions, keep);

    const table = keep(heap.allocate(TableRecord.SIZE));
    resetBound(arena, table);
    for (const member of members) lowerBound(arena, table, member.record);
    arena.set32(table, TableRecord.matcher, this.parts.tree().number);
    arena.set32(table, TableRecord.index, tree);
    const others = this.group.tables.filter((record) => members.every((member) => member.record !== record));
    arena.publish(this.group.record, GroupRecord.quickTables, keep(rankedList(heap, [table, ...others])));
  }

  private *conditionsOf(members: readonly Table[]): Generator<void, Conditions> {
    const { arena } = this.memory;
    const shapes = new Map(members.map(({ record, match }) => [record, match]));
    const all = members
      .flatMap(({ classifier }) => classifier.rules?.() ?? [])
      .sort((a, b) => compareRanks(arena, a, b));
    const [masks, lows, highs] = [0, 1, 2].map(() => new Uint16Array(all.length * LANES));
    const conditions = { rules: [] as number[], masks, lows, highs };
    for (const rule of all) {
      const shape = shapes.get(arena.get32(rule, RuleRecord.table)) as MatchShape;
      if (readFiveTuple(arena, shape, rule, conditions, conditions.rules.length * LANES)) conditions.rules.push(rule);
      yield;
    }
    return conditions;
  }
}
