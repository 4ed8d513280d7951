import { deserialize, serialize } from 'node:v8';
import type { Calls } from '../../control/controller.js';
import { type Answer, unpackError } from '../../control/events.js';
import { CALL_BYTES, Kind, Operation } from '../../control/queues/operations.js';
import type { ActionState } from '../../control/rules/rule-calls.js';
import { drawRuleId } from '../../control/rules/rule-ids.js';
import type { Action, PartialAction } from '../../flow/actions/index.js';
import { checkKeys, checkNumber } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import type { Item } from '../../flow/items/index.js';
import type { Scope } from '../../flow/scope.js';
import type { Arena } from '../../memory/arena.js';
import type { Client } from '../client.js';
import { type IndirectAction, IndirectActions, lowerUpdate } from './indirect-actions.js';
import { OperationRing } from './operation-ring.js';

export interface QueueOptions<UserData> {
  /** Waits for the next `push`, which costs less than handing over each operation by itself. */
  postpone?: boolean;
  /** Comes back in the operation's completion. */
  userData?: UserData;
}

export interface TableActions {
  /** A position in the table's list: 0 by default. */
  actionTemplate?: number;
  /** The template's actions, with the fields that it leaves open. They can be left out if it leaves none. */
  actions?: readonly PartialAction[];
}

export interface TableRule extends TableActions {
  /** @internal */
  untemplated?: boolean;
  patternTemplate?: number;
  /** The template's items, with values. */
  pattern?: readonly Item[];
  /** Its place, in a table that places rules by index. */
  index?: number;
}

export interface Completion<UserData> {
  userData: UserData | undefined;
  /** Of the rule or the indirect action. */
  id: number;
  /** If there is one, the operation changed nothing. */
  error: FlowError | undefined;
  /** The answer to a query. */
  state?: ActionState;
}

const RULE_KEYS = ['pattern', 'actions', 'patternTemplate', 'actionTemplate', 'index', 'untemplated'];
const NOW = {};

/**
 * One thread's queue of operations on one port. A wrong operation, or one for a full queue, throws at once and changes
 * nothing. Each other gets exactly one completion, in order, and is in force by the time that is pulled.
 */
export class FlowQueue<UserData = unknown> {
  /** The most operations that it holds until they are pulled. */
  readonly size: number;
  private readonly arena: Arena;
  private readonly scope: Scope;
  private readonly ring: OperationRing<UserData | undefined>;

  /** @internal */
  constructor(
    private readonly client: Client,
    readonly port: number,
    readonly number: number,
  ) {
    const opened = client.ask('openQueue', port, number);
    this.size = opened.size;
    this.arena = client.connection.arena;
    this.scope = client.scope(port);
    this.ring = client.leases.follow(new OperationRing(client.connection, opened));
  }

  /** Operations that have not been pulled. */
  get length(): number {
    return this.ring.length;
  }

  /** Returns the id that the rule will have. */
  create(table: number, rule: TableRule, options: QueueOptions<UserData> = NOW): number {
    const { arena, port } = this;
    const { patternTemplate = 0, actionTemplate = 0, pattern, index } = rule;
    for (const key in rule) if (key !== 'pattern' && key !== 'actions') checkKeys(rule, RULE_KEYS, 'a rule in a table');
    this.client.tidy();
    const plan = this.client.table(port, table);
    const patternPlan = plan.pattern(patternTemplate);
    const variant = rule.untemplated
      ? plan.untemplated()
      : rule.actions
        ? plan.fill(actionTemplate, rule.actions)
        : plan.constant(actionTemplate);
    const { plan: actions, shapes, constantData } = variant;
    if (plan.indexed !== (index !== undefined)) {
      throw new FlowError(
        'attr',
        `table ${table} places its rules by ${plan.indexed ? 'index, so the rule needs one' : 'pattern, not by index'}`,
      );
    }
    checkNumber('index', index);
    const shape = this.client.leases.shapeNumber(shapes[patternTemplate]);

    const operation = this.begin(Kind.createInTable, actions.shape.dataSize + patternPlan.size);
    const values = operation + Operation.values.offset;
    if (constantData) for (let n = 0; n < constantData.length; n++) arena.i32[(values >>> 2) + n] = constantData[n];
    else actions.write(variant.actions, this.scope, arena.u8, values);
    if (patternPlan.shape.indexing?.compares !== false)
      patternPlan.write(pattern ?? [], port, arena.u8, values + actions.shape.dataSize);
    arena.set16(operation, Operation.shape, shape);
    arena.set32(operation, Operation.group, plan.serial);
    arena.set32(operation, Operation.priority, index ?? 0);
    return this.commit(operation, drawRuleId(arena, port), options);
  }

  /** Gives a rule other actions, in one step. Its counters start again. */
  update(table: number, id: number, rule: TableActions, options: QueueOptions<UserData> = NOW): void {
    const { actionTemplate = 0 } = rule;
    checkKeys(rule, ['actions', 'actionTemplate'], 'an update');
    this.client.tidy();
    const plan = this.client.table(this.port, table);
    const { plan: actions, actions: filled, shapes } = plan.fill(actionTemplate, rule.actions);
    const shape = this.client.leases.shapeNumber(shapes[0]);
    const operation = this.begin(Kind.update, actions.shape.dataSize);
    actions.write(filled, this.scope, this.arena.u8, operation + Operation.values.offset);
    this.arena.set16(operation, Operation.shape, shape);
    this.arena.set32(operation, Operation.group, plan.serial);
    this.commit(operation, id, options);
  }

  destroy(id: number, options: QueueOptions<UserData> = NOW): void {
    this.commit(this.begin(Kind.destroy, 0), id, options);
  }

  /** rte_flow has each old rule moved after a resize. Here they already work, so this only checks the rule. */
  updateResized(id: number, options: QueueOptions<UserData> = NOW): void {
    this.call(id, options, 'checkResized', this.port, id);
  }

  /** The action exists at once, so that the next operation can use it. */
  createIndirect(indirect: IndirectAction, options: QueueOptions<UserData> = NOW): number {
    this.begin(Kind.call, CALL_BYTES);
    const id = new IndirectActions(this.client).create(this.port, indirect);
    this.call(id, options, 'configuration', this.port);
    return id;
  }

  updateIndirect(id: number, actions: readonly Action[], options: QueueOptions<UserData> = NOW): void {
    this.call(id, options, 'updateIndirect', this.port, id, lowerUpdate(this.client, this.port, id, actions));
  }

  queryIndirect(id: number, options: QueueOptions<UserData> = NOW): void {
    this.call(id, options, 'queryIndirect', this.port, id);
  }

  queryAndUpdateIndirect(
    id: number,
    actions: readonly Action[],
    options: QueueOptions<UserData> & { updateFirst?: boolean } = NOW,
  ): void {
    const update = lowerUpdate(this.client, this.port, id, actions);
    this.call(id, options, 'queryAndUpdateIndirect', this.port, id, update, Boolean(options.updateFirst));
  }

  destroyIndirect(id: number, options: QueueOptions<UserData> = NOW): void {
    this.call(id, options, 'destroyIndirect', this.port, id);
  }

  push(): void {
    this.ring.push();
  }

  /** The completions that are ready. It blocks until there are `atLeast`, or until all that was pushed is done. */
  pull(atLeast = 0): Completion<UserData>[] {
    const { ring } = this;
    const completions: Completion<UserData>[] = [];
    for (;;) {
      const operation = completions.length < atLeast ? ring.pullWaiting() : ring.pull();
      if (!operation) return completions;
      const completion = {
        userData: ring.tag,
        id: this.arena.getFloat(operation, Operation.id),
        error: ring.errorOf(operation),
      };
      const isCall = !completion.error && this.arena.get8(operation, Operation.kind) === Kind.call;
      completions.push(isCall ? { ...completion, ...this.answerOf(operation) } : completion);
    }
  }

  /** @internal */
  waitUntilDone(): void {
    this.ring.waitUntilDone();
  }

  /** @internal */
  close(): void {
    this.ring.close();
  }

  /** @internal */
  abandon(): void {
    this.ring.abandon();
  }

  private begin(kind: number, valueBytes: number): number {
    const operation = this.ring.length < this.size ? this.ring.begin(kind, valueBytes) : 0;
    if (!operation)
      throw new FlowError('state', `flow queue ${this.number} is full: push it, and pull its completions`);
    return operation;
  }

  private commit(operation: number, id: number, { postpone, userData }: QueueOptions<UserData>): number {
    this.ring.commit(operation, this.port, id, userData);
    if (!postpone) this.ring.push();
    return id;
  }

  private call<Name extends keyof Calls>(
    id: number,
    options: QueueOptions<UserData>,
    call: Name,
    ...values: Parameters<Calls[Name]>
  ): void {
    const request = serialize({ call, values });
    const operation = this.begin(Kind.call, Math.max(CALL_BYTES, (request.length + 11) & ~7));
    this.arena.u32[(operation + Operation.values.offset) >>> 2] = request.length;
    this.arena.u8.set(request, operation + Operation.values.offset + 4);
    this.commit(operation, id, options);
  }

  private answerOf(operation: number): Partial<Completion<UserData>> {
    const values = operation + Operation.values.offset;
    const answer: Answer = deserialize(this.arena.u8.slice(values + 4, values + 4 + this.arena.u32[values >>> 2]));
    if ('error' in answer) return { error: unpackError(answer.error) as FlowError };
    return (answer.result as ActionState | undefined)?.counts ? { state: answer.result as ActionState } : {};
  }
}
