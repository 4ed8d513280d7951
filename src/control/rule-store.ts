/** All rules. Each is a record in the arena and nothing else: there is no JavaScript object for a rule. */
import { randomFillSync } from 'node:crypto';
import { type ClassifierContext, resetBound } from '../classify/classifier.js';
import { NO_RULE, RuleRecord } from '../classify/records.js';
import { controlModule } from '../compile/runtime/index.js';
import type { Arena } from '../memory/arena.js';
import { type Count, CounterPool } from '../memory/counter-pool.js';
import type { Heap } from '../memory/heap.js';
import { Reclaimer } from '../memory/reclaimer.js';
import { ROOT, Root } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import { instantiate, optimise } from '../wasm/module.js';
import type { CompiledForm, Forms } from './forms.js';
import { type Group, Groups } from './group.js';
import { References } from './references.js';
import { RuleIndex } from './rule-ids.js';
import { Table } from './table.js';

export interface NewRule {
  port: number;
  id: number;
  group: number;
  priority: number;
  form: CompiledForm;
  /** The address of its action data, which its match follows. */
  values: number;
}

export class RuleStore {
  /** By port. */
  readonly indexes: RuleIndex[];
  private readonly arena: Arena;
  private readonly context: ClassifierContext;
  private readonly counters: CounterPool;
  private readonly reclaimers: Reclaimer[];
  private readonly groups: Groups;
  private readonly references: References;
  /** By number. */
  private readonly tables: (Table | undefined)[] = [];
  private readonly spareTableNumbers: number[] = [];
  /** By group and matcher. */
  private readonly tablesIn = new Map<Group, Map<number, Table>>();
  private serial = 0;

  /** `workers` are the records of those that apply rules. */
  constructor(
    private readonly heap: Heap,
    private readonly forms: Forms,
    ports: number,
    workers: readonly number[],
  ) {
    const { arena } = heap;
    this.arena = arena;
    resetBound(arena, NO_RULE);
    randomFillSync(arena.bytes(ROOT + Root.seeds.offset, Root.seeds.size));
    const { hashKey } = instantiate<{ hashKey: ClassifierContext['hash'] }>(optimise(controlModule()), {
      memory: arena.memory,
    });
    const readers = workers.map((record) => record + WorkerRecord.reading.offset);
    const blocks = new Reclaimer(arena, readers, (address) => heap.free(address));
    const oldCounters = new Reclaimer(arena, readers, (address) => this.counters.free(address));
    this.reclaimers = [blocks, oldCounters];
    this.context = { heap, reclaimer: blocks, hash: hashKey };
    this.counters = new CounterPool(heap, workers.length);
    this.groups = new Groups(this.context, ports);
    this.indexes = Array.from({ length: ports }, (_, port) => new RuleIndex(heap, port));
    this.references = new References(arena, {
      counter: { acquire: () => this.counters.allocate(), release: (address) => oldCounters.retire(address) },
      group: {
        acquire: (id, port, direction) => this.groups.acquire(direction, port, id).record,
        release: (address) => this.groups.release(this.groups.at(address)),
      },
    });
  }

  /** If it throws, nothing has changed. */
  create(given: NewRule): void {
    const { port, id, form } = given;
    const index = this.indexes[port];
    index.arrived();
    const rule = this.write(given);
    let table: Table | undefined;
    try {
      table = this.tableFor(this.groups.acquire(form.actions.direction, port, given.group), form);
      this.arena.set32(rule, RuleRecord.table, table.number);
      index.set(id, rule);
      table.insert(rule);
    } catch (error) {
      if (index.get(id)) index.set(id, 0);
      this.discard(rule, table);
      throw error;
    }
  }

  destroy(rule: number): void {
    const table = this.tableOf(rule);
    table.remove(rule);
    this.indexes[this.arena.get32(rule, RuleRecord.port)].set(this.arena.getFloat(rule, RuleRecord.id), 0);
    this.discard(rule, table);
  }

  formOf(rule: number): CompiledForm {
    return this.forms.all[this.arena.get16(rule, RuleRecord.form)];
  }

  tableOf(rule: number): Table {
    return this.tables[this.arena.get32(rule, RuleRecord.table)] as Table;
  }

  /** One for each `count` of the rule. */
  counts(rule: number): Count[] {
    const { actions } = this.formOf(rule);
    return this.references
      .addresses(actions, rule - actions.dataSize, 'counter')
      .map((counter) => this.counters.read(counter));
  }

  /** Frees what has become safe, and returns whether something still waits. */
  tidy(): boolean {
    for (const reclaimer of this.reclaimers) reclaimer.collect();
    return this.reclaimers.some((reclaimer) => !reclaimer.idle);
  }

  /** Makes a rule's record, which nothing can reach yet. */
  private write({ port, id, priority, form, values }: NewRule): number {
    const { arena } = this;
    const { dataSize } = form.actions;
    const data = this.heap.allocateSmall(dataSize + RuleRecord.SIZE + form.matchSize);
    const rule = data + dataSize;
    arena.copyWords(data, values, dataSize);
    arena.copyWords(rule + RuleRecord.match.offset, values + dataSize, form.matchSize);
    arena.setFloat(rule, RuleRecord.serial, ++this.serial);
    arena.set32(rule, RuleRecord.priority, priority);
    arena.set16(rule, RuleRecord.actions, form.actionSlot);
    arena.set16(rule, RuleRecord.form, form.number);
    arena.setFloat(rule, RuleRecord.id, id);
    arena.set32(rule, RuleRecord.port, port);
    try {
      this.references.acquire(form.actions, data, port);
    } catch (error) {
      this.heap.free(data);
      throw error;
    }
    return rule;
  }

  /** Lets go of a rule that is in no table any more, and of its table if that is empty. */
  private discard(rule: number, table?: Table): void {
    const { actions } = this.formOf(rule);
    this.references.release(actions, rule - actions.dataSize);
    this.context.reclaimer.retire(rule);
    if (table?.count === 0) this.closeTable(table);
  }

  /** Takes over a hold on the group. */
  private tableFor(group: Group, form: CompiledForm): Table {
    const known = this.tablesIn.get(group)?.get(form.matcherSlot);
    if (known) {
      this.groups.release(group);
      return known;
    }
    const table = new Table(this.context, this.spareTableNumbers.pop() ?? this.tables.length, group, form);
    this.tables[table.number] = table;
    this.tablesIn.set(group, (this.tablesIn.get(group) ?? new Map()).set(form.matcherSlot, table));
    group.link(table.record);
    return table;
  }

  private closeTable(table: Table): void {
    const { group } = table;
    group.unlink(table.record);
    table.dispose();
    this.tables[table.number] = undefined;
    this.spareTableNumbers.push(table.number);
    this.tablesIn.get(group)?.delete(table.matcherSlot);
    if (this.tablesIn.get(group)?.size === 0) this.tablesIn.delete(group);
    this.groups.release(group);
  }
}
