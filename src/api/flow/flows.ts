import type { Age, Aged } from '../../control/actions/ageing.js';
import { Kind, Operation } from '../../control/queues/operations.js';
import {
  type FlowConfiguration,
  type FlowInfo,
  MAX_FLOW_QUEUES,
  MAX_QUEUE_SIZE,
} from '../../control/queues/queue-settings.js';
import type { ActionState, RuleCount, RuleInfo, StoredRule } from '../../control/rules/rule-calls.js';
import { drawRuleId } from '../../control/rules/rule-ids.js';
import type { Action } from '../../flow/actions/index.js';
import { checkKeys, checkNumber, DIRECTIONS, type Directions, directionOf } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import { isParts } from '../../flow/items/definition.js';
import { ITEMS } from '../../flow/items/index.js';
import { SOURCE_PORT } from '../../flow/items/metadata.js';
import { ActionPlan } from '../../flow/plan/action-plan.js';
import { actionSignature } from '../../flow/plan/arguments.js';
import { actionsOnly, type LoweredRule, type Rule, RuleLowering, withImpliedActions } from '../../flow/rule.js';
import type { Scope } from '../../flow/scope.js';
import { OWN_REFERENCES } from '../../flow/shape/match.js';
import type { ActionShape } from '../../flow/shape/steps.js';
import type { Count } from '../../memory/counter-pool.js';
import type { Client } from '../client.js';
import { FlowQueue } from './flow-queue.js';
import { OperationRing } from './operation-ring.js';

type Done = (error: FlowError | undefined, id: number) => void;

/**
 * A rule that has been checked. Its attributes and its actions' arguments can be changed before it is
 * created again, as can the value of an open condition.
 * @internal
 */
export interface PreparedRule extends LoweredRule {
  readonly rule: Rule;
  readonly scope: Scope;
  readonly mayBeMissing: boolean;
  openCondition(item: number, name: string): object | undefined;
}

/** Plain rules that wait for the control thread are handed over this many at a time. */
const BATCH = 256;
/** How many more plans than there are shapes in use a thread remembers. */
const SPARE_PLANS = 1024;

const namesSomething = ({ references }: ActionShape): boolean =>
  references.some(({ kind }) => !OWN_REFERENCES.includes(kind));

/** rte_flow. Each call returns when its change is in force on every worker, or throws a `FlowError` and changes nothing. */
export class Flows {
  // These belong to one configuration.
  private lowering = this.newLowering();
  private ring: OperationRing<Done>;
  private queues = new Map<string, FlowQueue>();

  /** @internal */
  constructor(private readonly client: Client) {
    this.ring = this.openRing();
  }

  /** Returns the rule's id, which is the port's highest live id plus 1. */
  create(port: number, rule: Rule): number {
    return this.perform((done) => this.createSoon(this.prepare(port, rule), done));
  }

  /** Throws what `create` would. */
  validate(port: number, rule: Rule): void {
    const scope = this.client.scope(port);
    const { plan, actions } = this.lowering.lower(rule, scope);
    this.client.tidy();
    const data = plan.actions.data(actions, scope);
    if (namesSomething(plan.actions.shape)) this.client.ask('checkReferences', port, plan.actions.shape, data);
  }

  /** Gives a rule other actions, in one step. It keeps its id and its place in the order, and its counters start again. */
  update(port: number, id: number, actions: readonly Action[]): void {
    const { arena } = this.client.connection;
    const scope = this.client.scope(port);
    const old = this.client.ask('shapeOfRule', port, id);
    this.client.tidy();
    const [plan, data] = withImpliedActions(old, actions, scope, (all) => {
      actionSignature(all, scope);
      const plan = new ActionPlan(all, old.actions.direction, scope, old.match.inverted ? undefined : old.match.layers);
      return [plan, plan.data(all, scope)] as const;
    });
    // Its table finds only the best rule for a packet, and not the one after that.
    if (plan.passthru && !old.match.passthru)
      throw new FlowError('action', `rule ${id} was created without passthru, and cannot be given it: create it anew`);
    const shape = this.client.leases.shapeNumber(actionsOnly(plan));
    const operation = this.begin(Kind.update, data.length);
    arena.u8.set(data, operation + Operation.values.offset);
    arena.set16(operation, Operation.shape, shape);
    this.perform((done) => this.ring.commit(operation, port, id, done));
  }

  destroy(port: number, id: number): void {
    this.client.scope(port);
    this.perform((done) => this.ring.commit(this.begin(Kind.destroy, 0), port, id, done));
  }

  /** Destroys every rule that was created on the port, those in template tables too. */
  flush(port: number): void {
    this.client.ask('flushRules', port);
    // Their code need not wait for the next new shape to be freed.
    if (this.client.leases.shapesInUse > SPARE_PLANS) this.client.renewLease();
  }

  /** The tables of a rule, or of all the port's, and their code in WebAssembly's text format. It is for people to read. */
  dump(port: number, id?: number): string {
    return this.client.ask('dumpRules', port, id);
  }

  /** By group, then priority, then id. */
  list(port: number): RuleInfo[] {
    return this.client.ask('listRules', port);
  }

  describe(port: number, id: number): RuleInfo {
    return this.client.ask('describeRule', port, id);
  }

  /** The id of the newest rule that was given this `userId`. */
  find(port: number, userId: number | bigint): number | undefined {
    return this.client.ask('findUserId', port, BigInt(userId));
  }

  /** The state of all a rule's actions, the indirect ones too. */
  query(port: number, id: number): ActionState {
    return this.client.ask('queryRule', port, id);
  }

  /** Reads a rule's first `count`. */
  count(port: number, id: number): Count {
    return this.query(port, id).counts[0] ?? noSuchAction(id, 'count');
  }

  age(port: number, id: number): Age {
    return this.query(port, id).ages[0] ?? noSuchAction(id, 'age');
  }

  /** The first `count` of every rule that has one. */
  counts(): RuleCount[] {
    const rows = this.client.connection.call('readAllCounts');
    return Array.from({ length: rows.length / 4 }, (_, n) => ({
      port: rows[n * 4],
      id: rows[n * 4 + 1],
      hits: rows[n * 4 + 2],
      bytes: rows[n * 4 + 3],
    }));
  }

  /** What has had no hit for its `age` timeout. On a port with `strictQueues`, `queue` picks the rules of one flow queue. */
  aged(port: number, queue?: number): Aged {
    return this.client.ask('listAged', port, this.client.ask('configuration', port)?.strictQueues ? queue : undefined);
  }

  /** What happens to the packets that no rule of a group takes. An empty list lets them go on again. */
  setMissActions(port: number, where: Directions & { group: number }, actions: readonly Action[]): void {
    const scope = this.client.scope(port);
    checkKeys(where, [...DIRECTIONS, 'group'], 'a group');
    checkNumber('group', where.group);
    actionSignature(actions, scope);
    const plan = new ActionPlan(actions, directionOf(where), scope);
    const unreadable = plan.shape.references.find(({ kind }) => kind === 'counter' || kind === 'timer');
    if (unreadable) {
      const { action } = unreadable;
      throw new FlowError(
        'action',
        `nothing could read a miss action's ${actions[action].action}; make it an indirect action`,
        { action },
      );
    }
    if (plan.passthru) throw new FlowError('action', 'passthru has no later rule to pass to in miss actions');
    this.client.tidy();
    this.client.ask('setMissActions', port, where.group, { shape: actionsOnly(plan), data: plan.data(actions, scope) });
  }

  info(port: number): FlowInfo {
    return this.client.ask('flowInfo', port);
  }

  /** Gives a port its flow queues. It can be done again while none of them holds an operation. */
  configure(port: number, configuration: FlowConfiguration): void {
    checkKeys(
      configuration,
      ['queues', 'queueSize', 'counters', 'objects', 'strictQueues', 'hostPort'],
      'a configuration',
    );
    checkNumber('the number of queues', configuration.queues ?? 0, 1, MAX_FLOW_QUEUES);
    checkNumber('the size of the queues', configuration.queueSize ?? 0, 1, MAX_QUEUE_SIZE);
    for (const field of ['counters', 'objects'] as const)
      checkNumber(field, configuration[field], 0, Number.MAX_SAFE_INTEGER);
    // Like a rule, it may name a port that is detached: a saved configuration can do so.
    const { hostPort } = configuration;
    if (hostPort !== undefined && !this.client.scope(port).absent.includes(hostPort)) this.client.scope(hostPort);
    this.closeQueues((queue) => queue.port === port && queue.length === 0);
    this.client.ask('configure', port, configuration);
  }

  /** Takes one of a port's flow queues for this thread. */
  queue<UserData = unknown>(port: number, number: number): FlowQueue<UserData> {
    const queue = this.queues.get(`${port}/${number}`) ?? new FlowQueue(this.client, port, number);
    this.queues.set(`${port}/${number}`, queue);
    return queue as FlowQueue<UserData>;
  }

  /**
   * Every rule of every port, oldest first.
   * @internal
   */
  *stored(): Generator<StoredRule> {
    const { connection } = this.client;
    const rows = connection.call('rulesByAge');
    for (let at = 0; at < rows.length; at += 2 * BATCH)
      yield* connection.call('describeRules', rows.slice(at, at + 2 * BATCH));
  }

  /** @internal */
  prepare(port: number, rule: Rule): PreparedRule {
    const scope = this.client.scope(port);
    const { plan, conditions, actions } = this.lowering.lower(rule, scope);
    const isPlain = (item: number): boolean =>
      !Object.values(rule.pattern[item]).some(isParts) && !ITEMS.get(rule.pattern[item].item)?.resolve;
    const openCondition = (item: number, name: string): object | undefined =>
      conditions.find(
        (condition) =>
          condition.item === item && condition.name === name && condition.field !== SOURCE_PORT && isPlain(item),
      );
    return {
      plan,
      conditions,
      actions,
      rule,
      scope,
      mayBeMissing: namesSomething(plan.actions.shape),
      openCondition,
    };
  }

  /**
   * Like `create`, but does not wait: `done` is called later, by `settle` at the latest. Only a lack of memory can
   * still make the rule fail, so a script can go on to its next line.
   * @internal
   */
  createSoon({ plan, conditions, actions, rule, scope, mayBeMissing }: PreparedRule, done: Done): number {
    const { arena } = this.client.connection;
    const { port } = scope;
    if (mayBeMissing) this.validate(port, rule);
    this.client.tidy();
    const shape = this.client.leases.shapeNumber(plan.shape);
    const { dataSize } = plan.actions.shape;
    const operation = this.begin(
      rule.userId === undefined ? Kind.create : Kind.createWithUserId,
      dataSize + plan.pattern.size,
    );
    plan.actions.write(actions, scope, arena.u8, operation + Operation.values.offset);
    plan.pattern.write(conditions, arena.u8, operation + Operation.values.offset + dataSize);
    arena.set16(operation, Operation.shape, shape);
    arena.set32(operation, Operation.group, rule.group ?? 0);
    arena.set32(operation, Operation.priority, rule.priority ?? 0);
    if (rule.userId !== undefined) arena.set64(operation, Operation.userId, BigInt(rule.userId));
    return this.ring.commit(operation, port, drawRuleId(arena, port), done);
  }

  /**
   * Waits until everything that this thread has asked for, and not postponed, is in force.
   * @internal
   */
  settle(): void {
    this.collect(0);
    for (const queue of this.queues.values()) queue.waitUntilDone();
  }

  /**
   * Turns to the configuration that is being prepared. Returns what ends that, told whether it has been put in force.
   * @internal
   */
  turnToReplacement(): (isInForce: boolean) => void {
    const { lowering, ring, queues } = this;
    [this.ring, this.lowering, this.queues] = [this.openRing(), this.newLowering(), new Map()];
    return (isInForce) => {
      (isInForce ? ring : this.ring).abandon();
      for (const queue of (isInForce ? queues : this.queues).values()) queue.abandon();
      if (!isInForce) [this.lowering, this.ring, this.queues] = [lowering, ring, queues];
    };
  }

  /** @internal */
  close(): void {
    this.closeQueues(() => true);
    this.ring.close();
    this.client.leases.renew();
  }

  /** @internal */
  closeQueues(which: (queue: FlowQueue) => boolean): void {
    for (const [name, queue] of this.queues) if (which(queue) && this.queues.delete(name)) queue.close();
  }

  private newLowering(): RuleLowering {
    return new RuleLowering(() => this.client.leases.shapesInUse + SPARE_PLANS);
  }

  private openRing(): OperationRing<Done> {
    const { connection, leases } = this.client;
    return leases.follow(new OperationRing(connection, connection.call('openOwnQueue')));
  }

  private begin(kind: number, valueBytes: number): number {
    if (this.ring.length % BATCH === BATCH - 1) this.collect(2 * BATCH);
    const operation = this.ring.begin(kind, valueBytes);
    if (!operation) this.collect(0);
    return operation || this.ring.begin(kind, valueBytes);
  }

  /** Pushes, and takes completions until no more than `most` are outstanding. */
  private collect(most: number): void {
    const { ring } = this;
    ring.push();
    while (ring.length > most) {
      const operation = ring.pullWaiting();
      ring.tag(ring.errorOf(operation), this.client.connection.arena.getFloat(operation, Operation.id));
    }
  }

  private perform(start: (done: Done) => number): number {
    let failure: FlowError | undefined;
    const id = start((error) => {
      failure = error;
    });
    this.collect(0);
    if (failure) throw failure;
    return id;
  }
}

function noSuchAction(id: number, name: string): never {
  throw new FlowError('action', `rule ${id} has no ${name} action`, { field: name });
}
