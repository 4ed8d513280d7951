/** All rules. Each is a record in the arena and nothing else: there is no JavaScript object for a rule. */

import { resetBound } from '../classify/classifier.js';
import { RuleRecord } from '../classify/records.js';
import { FlowError } from '../flow/errors.js';
import type { Reference } from '../flow/steps.js';
import type { Arena } from '../memory/arena.js';
import { MAX_PORTS } from '../memory/root.js';
import type { CompiledForm, Forms } from './forms.js';
import { type Group, Groups } from './group.js';
import { GroupTree } from './group-tree.js';
import { Status } from './operations.js';
import type { Owner, References } from './references.js';
import { RuleIndex } from './rule-ids.js';
import { Table } from './table.js';
import type { TemplateTable } from './template-table.js';
import type { Workshop } from './workshop.js';

export interface NewRule extends Owner {
  readonly form: CompiledForm;
  /** The address of its action data, which its match follows. */
  readonly values: number;
}

export function noSuchRule(port: number, id: number): FlowError {
  return new FlowError('handle', `port ${port} has no rule ${id}`, { field: 'rule' });
}

/** An indexed rule's index follows its key. */
const matchBytes = ({ matchSize, match }: CompiledForm): number => matchSize + (match.indexing ? 8 : 0);

/** Removing a rule can leave garbage, which must not pile up while memory is short. */
const TIDY_EVERY = 256;

/** A method that throws has changed nothing. */
export class RuleStore {
  /** By port. */
  readonly indexes: RuleIndex[];
  readonly groups: Groups;
  /** By record. */
  readonly tables = new Map<number, Table>();
  /** By group and matcher. */
  private readonly plainTables = new WeakMap<Group, Map<number, Table>>();
  private readonly arena: Arena;
  private serial = 0;

  constructor(
    private readonly workshop: Workshop,
    private readonly forms: Forms,
    private readonly references: References,
  ) {
    this.arena = workshop.arena;
    this.groups = new Groups(workshop);
    this.indexes = Array.from({ length: MAX_PORTS }, (_, port) => new RuleIndex(workshop.heap, port));
    references.provide('group', {
      acquire: (id, { port }, direction) => this.groups.acquire(direction, port, id).record,
      release: (address) => this.groups.release(this.groups.at(address)),
      identify: (address) => this.groups.at(address).id,
    });
  }

  get(port: number, id: number): number {
    const rule = this.indexes[port].get(id);
    if (!rule) throw noSuchRule(port, id);
    return rule;
  }

  create(given: NewRule, groupId: number, priority: number): void {
    const table = this.plainTable(this.groups.acquire(given.form.actions.direction, given.port, groupId), given.form);
    try {
      this.insert(given, table, priority, 0);
    } finally {
      this.closeIfEmpty(table);
    }
  }

  /** Returns a `Status`. */
  createInTable(given: NewRule, owner: TemplateTable, index: number): number {
    if (owner.entrance && index >= owner.capacity) {
      throw new FlowError('attr', `the index is ${index}, and table ${owner.id} has room for ${owner.capacity} rules`);
    }
    if (owner.entrance && owner.isTaken(index)) return Status.duplicate;
    if (owner.count >= owner.capacity) return Status.tableFull;
    if (!this.insert(given, owner.tableFor(given.form.matcherSlot) as Table, owner.priority, index))
      return Status.duplicate;
    owner.count++;
    return Status.done;
  }

  /** Gives a rule other actions in one step. It keeps its id and its place in the order. */
  update(rule: number, given: NewRule): void {
    const { arena } = this;
    const form = this.forms.withActions(this.formOf(rule), given.form);
    const next = this.write({ ...given, form }, rule + RuleRecord.match.offset, matchBytes(form));
    arena.setFloat(next, RuleRecord.serial, arena.getFloat(rule, RuleRecord.serial));
    for (const member of [RuleRecord.priority, RuleRecord.table]) arena.set32(next, member, arena.get32(rule, member));
    try {
      this.tableOf(rule).replace(rule, next);
    } catch (error) {
      this.discard(next);
      throw error;
    }
    this.indexes[given.port].set(given.id, next);
    this.discard(rule);
  }

  destroy(rule: number): void {
    const table = this.tableOf(rule);
    table.remove(rule);
    if (table.owner) table.owner.count--;
    this.indexes[this.arena.get32(rule, RuleRecord.port)].set(this.arena.getFloat(rule, RuleRecord.id), 0);
    this.discard(rule);
    this.closeIfEmpty(table);
  }

  /** Destroys a port's rules. */
  flush(port: number): void {
    for (const rule of this.indexes[port]) {
      this.destroy(rule);
      if (this.indexes[port].size % TIDY_EVERY === 0) this.workshop.tidy();
    }
  }

  /** Removes the miss actions that were set through some ports. */
  clearMisses(ports: readonly number[]): void {
    for (const group of this.groups.all) {
      if (!group.miss || !ports.includes(this.arena.get32(group.miss, RuleRecord.port))) continue;
      group.users++;
      this.setMiss(group, group.port);
      if (!this.groups.fallbacks.includes(group)) this.groups.release(group);
    }
  }

  /** Sets or removes the rule for the packets that no other of a group takes. */
  setMiss(group: Group, port: number, actions?: { form: CompiledForm; data: Uint8Array }): void {
    const old = group.miss;
    const rule = actions
      ? this.workshop.withCopy(actions.data, (values) => this.write({ port, id: -1, form: actions.form, values }, 0, 0))
      : 0;
    if (rule) resetBound(this.arena, rule);
    group.miss = rule;
    group.users += Math.sign(rule) - Math.sign(old);
    if (old) this.discard(old);
  }

  formOf(rule: number): CompiledForm {
    return this.forms.at(this.arena.get16(rule, RuleRecord.form));
  }

  tableOf(rule: number): Table {
    return this.tables.get(this.arena.get32(rule, RuleRecord.table)) as Table;
  }

  /** The addresses of a rule's counters, timers or the like. */
  uses(rule: number, kind: Reference['kind']): number[] {
    const { actions } = this.formOf(rule);
    return this.references.addresses(actions, rule - actions.dataSize, kind);
  }

  private insert(given: NewRule, table: Table, priority: number, index: number): boolean {
    const { arena } = this;
    const { form, values, port, id } = given;
    if (this.indexes[port].get(id)) throw new FlowError('handle', `port ${port} already has rule ${id}`);
    const rule = this.write(given, values + form.actions.dataSize, form.matchSize);
    arena.setFloat(rule, RuleRecord.serial, ++this.serial);
    arena.set32(rule, RuleRecord.priority, priority);
    arena.set32(rule, RuleRecord.table, table.record);
    if (form.match.indexing) arena.u32[(rule + RuleRecord.match.offset + form.matchSize) >>> 2] = index;
    let inserted = false;
    try {
      this.indexes[port].set(id, rule);
      inserted = table.insert(rule);
      return inserted;
    } finally {
      if (!inserted) {
        if (this.indexes[port].get(id)) this.indexes[port].set(id, 0);
        this.discard(rule);
      }
    }
  }

  /** Makes a rule's record, which nothing can reach yet. */
  private write(given: NewRule, match: number, size: number): number {
    const { arena } = this;
    const { form, values, port, id } = given;
    const { dataSize } = form.actions;
    if (form.users === 0) this.forms.checkRoom();
    this.workshop.heap.admit(dataSize + RuleRecord.SIZE + matchBytes(form));
    const data = this.workshop.heap.allocateSmall(dataSize + RuleRecord.SIZE + matchBytes(form));
    const rule = data + dataSize;
    arena.copyWords(data, values, dataSize);
    arena.copyWords(rule + RuleRecord.match.offset, match, size);
    arena.set16(rule, RuleRecord.actions, form.actionSlot);
    arena.set16(rule, RuleRecord.form, form.number);
    arena.setFloat(rule, RuleRecord.id, id);
    arena.set32(rule, RuleRecord.port, port);
    try {
      this.references.acquire(form.actions, data, given);
    } catch (error) {
      this.workshop.heap.free(data);
      throw error;
    }
    this.forms.acquire(form);
    return rule;
  }

  /** Lets go of a rule that is in no table any more. */
  private discard(rule: number): void {
    const form = this.formOf(rule);
    this.references.release(form.actions, rule - form.actions.dataSize);
    this.workshop.reclaimer.retire(rule);
    this.forms.release(form);
  }

  /** Takes over a hold on the group. */
  private plainTable(group: Group, { match, matcherSlot }: CompiledForm): Table {
    const tables = this.plainTables.get(group) ?? new Map<number, Table>();
    const known = tables.get(matcherSlot);
    if (known) {
      this.groups.release(group);
      return known;
    }
    const { parts } = this.forms;
    const table = new Table(this.workshop, group, match, parts, parts.at(matcherSlot));
    this.tables.set(table.record, table);
    this.plainTables.set(group, tables.set(matcherSlot, table));
    if (table.suitsTree) group.tree ??= new GroupTree(this.workshop, parts, group, tables);
    return table;
  }

  private closeIfEmpty(table: Table): void {
    if (table.count > 0 || table.owner) return;
    table.dispose();
    this.tables.delete(table.record);
    this.plainTables.get(table.group)?.delete(table.matcherSlot);
    this.groups.release(table.group);
  }
}
