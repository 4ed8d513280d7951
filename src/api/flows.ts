import { Kind, Operation, Status } from '../control/operations.js';
import { noSuchRule, type RuleCount, type RuleInfo } from '../control/rule-calls.js';
import { drawRuleId } from '../control/rule-ids.js';
import type { Limits } from '../flow/arguments.js';
import { FlowError } from '../flow/errors.js';
import { type Rule, RuleLowering, type RulePlan } from '../flow/rule.js';
import type { Count } from '../memory/counter-pool.js';
import type { Connection } from './connection.js';
import { OperationRing } from './operation-ring.js';

const RING_BYTES = 2 ** 18;

/** rte_flow. Each call returns when its change is in force on every worker, or throws a `FlowError` and changes nothing. */
export class Flows {
  private readonly lowering: RuleLowering;
  private readonly ring: OperationRing;
  private readonly formNumbers = new Map<RulePlan, number>();

  /** @internal */
  constructor(
    private readonly connection: Connection,
    limits: Limits,
  ) {
    this.lowering = new RuleLowering(limits);
    this.ring = new OperationRing(connection, RING_BYTES);
  }

  /** Returns the rule's id, which is the port's highest live id plus 1. */
  create(port: number, rule: Rule): number {
    const { arena } = this.connection;
    const { plan, conditions } = this.lowering.lower(port, rule);
    const form = this.formNumber(plan);
    const { dataSize } = plan.actions.shape;
    const operation = this.ring.begin(Kind.create, dataSize + plan.pattern.size);
    plan.actions.write(rule.actions, arena.u8, operation + Operation.values.offset);
    plan.pattern.write(conditions, arena.u8, operation + Operation.values.offset + dataSize);
    arena.set16(operation, Operation.form, form);
    arena.set32(operation, Operation.group, rule.group ?? 0);
    arena.set32(operation, Operation.priority, rule.priority ?? 0);
    return this.perform(operation, port, drawRuleId(arena, port));
  }

  /** Throws what `create` would. */
  validate(port: number, rule: Rule): void {
    this.lowering.lower(port, rule);
  }

  destroy(port: number, id: number): void {
    this.checkRule(port, id);
    this.perform(this.ring.begin(Kind.destroy, 0), port, id);
  }

  /** Destroys every rule that was created on the port. */
  flush(port: number): void {
    this.lowering.checkPort(port);
    this.connection.call('flushRules', port);
  }

  /** By group, then priority, then id. */
  list(port: number): RuleInfo[] {
    this.lowering.checkPort(port);
    return this.connection.call('listRules', port);
  }

  /** Reads a rule's `count` action. If it has several, `nth` says which, from 0. */
  count(port: number, id: number, nth = 0): Count {
    this.checkRule(port, id);
    const count = this.connection.call('readCounts', port, id)[nth];
    if (!count) throw new FlowError('action', `rule ${id} has no ${nth ? 'such ' : ''}count action`, { field: 'rule' });
    return count;
  }

  /** The first `count` of every rule that has one. */
  counts(): RuleCount[] {
    const rows = this.connection.call('readAllCounts');
    return Array.from({ length: rows.length / 4 }, (_, n) => {
      const [port, id, hits, bytes] = rows.subarray(n * 4);
      return { port, id, hits, bytes };
    });
  }

  private checkRule(port: number, id: number): void {
    this.lowering.checkPort(port);
    if (!Number.isSafeInteger(id) || id < 0) throw noSuchRule(port, id);
  }

  private formNumber(plan: RulePlan): number {
    const number = this.formNumbers.get(plan) ?? this.connection.call('defineForm', plan.form);
    this.formNumbers.set(plan, number);
    return number;
  }

  private perform(operation: number, port: number, id: number): number {
    const { arena } = this.connection;
    arena.set16(operation, Operation.port, port);
    arena.setFloat(operation, Operation.id, id);
    this.ring.commit(operation);
    this.ring.push();
    const status = arena.get8(this.ring.pullWaiting(), Operation.status);
    if (status === Status.noSuchRule) throw noSuchRule(port, id);
    if (status === Status.outOfMemory) throw new FlowError('unspecified', 'the shared memory is full');
    return id;
  }
}
