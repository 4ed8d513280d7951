/** What the library can ask about rules and indirect actions, besides what goes through a flow queue. */

import { RuleRecord } from '../../classify/records.js';
import type { Action } from '../../flow/actions/index.js';
import type { RssState } from '../../flow/actions/rss.js';
import { type ConntrackContext, encodeConnection } from '../../flow/actions/stateful.js';
import { actionNames } from '../../flow/describe.js';
import { FlowError } from '../../flow/errors.js';
import type { RuleDescription, Tunnelling } from '../../flow/rule.js';
import type { SharedAction } from '../../flow/scope.js';
import type { RuleShape } from '../../flow/shape/match.js';
import type { Direction } from '../../flow/shape/place.js';
import type { ActionShape, Reference } from '../../flow/shape/steps.js';
import { Timer } from '../../memory/action-state.js';
import type { Count } from '../../memory/counter-pool.js';
import { readConnection } from '../actions/action-state.js';
import type { Age, Aged } from '../actions/ageing.js';
import type { LoweredActions } from '../actions/indirect-actions.js';
import { dumpRules } from '../observe/dump.js';
import type { FlowEngine } from './flow-engine.js';
import type { LooseActions } from './port-calls.js';
import { describeRule, rulesByAge } from './rule-description.js';

export interface RuleInfo {
  id: number;
  group: number;
  priority: number;
  ingress: boolean;
  egress: boolean;
  transfer: boolean;
  /** Its items and actions, as in "ETH IPV4 => QUEUE". */
  summary: string;
  /** The id of its template table. */
  table?: number;
  userId?: bigint;
}

export interface StoredRule {
  readonly id: number;
  /** The flow queue that learns of its ageing. */
  readonly queue: number;
  readonly rule: RuleDescription;
}

export interface RuleCount {
  port: number;
  id: number;
  hits: number;
  bytes: number;
}

/** The state of each action that has any, in the order of the list. */
export interface ActionState {
  counts: Count[];
  ages: Age[];
  rss: RssState[];
  /** What is left of each. */
  quotas: bigint[];
  connections: ConntrackContext[];
}

function summarise(shape: RuleShape): string {
  return [...shape.pattern.entries.map(({ item }) => item), '=>', ...actionNames(shape)]
    .filter((name) => name !== 'void')
    .join(' ')
    .toUpperCase();
}

function stateOf(
  { counters, ageing, rss, memory }: FlowEngine,
  uses: (kind: Reference['kind']) => number[],
): ActionState {
  return {
    counts: uses('counter').map((counter) => counters.read(counter)),
    ages: uses('timer').map((timer) => ageing.read(timer)),
    rss: uses('rss').map((record) => rss.identify(record)),
    quotas: uses('quota').map((quota) => BigInt.asIntN(64, Atomics.load(memory.arena.u64, quota >>> 3))),
    connections: uses('connection').map((connection) => readConnection(memory, connection)),
  };
}

export function ruleCalls(engine: FlowEngine) {
  const { rules, shapes, references, counters, ageing } = engine;
  const { arena } = engine.memory;
  const idOf = (rule: number): number => arena.getFloat(rule, RuleRecord.id);

  function describe(rule: number): RuleInfo {
    const [shape, { group, owner }] = [rules.shapeOf(rule), rules.tableOf(rule)];
    const is = (direction: Direction): boolean => shape.actions.direction === direction;
    return {
      id: idOf(rule),
      group: group.id,
      priority: arena.get32(rule, RuleRecord.priority),
      ingress: is('ingress') || shape.ownPortOnly,
      egress: is('egress'),
      transfer: is('transfer'),
      summary: summarise(shape),
      table: owner?.id,
      userId: rules.indexes[arena.get32(rule, RuleRecord.port)].userIdOf(idOf(rule)),
    };
  }

  return {
    /** Whether everything that some actions name exists. */
    checkReferences(port: number, shape: ActionShape, values: Uint8Array): void {
      engine.memory.withCopy(values, (data) => {
        references.acquire(shape, data, { port, id: -1 });
        references.release(shape, data);
      });
    },

    setMissActions(port: number, id: number, { shape, data }: LooseActions): void {
      const group = rules.groups.acquire(shape.actions.direction, port, id);
      try {
        rules.setMiss(group, port, shape.actions.steps.length > 0 ? { shape: shapes.define(shape), data } : undefined);
      } finally {
        rules.groups.release(group);
      }
    },

    flushRules(port: number): void {
      rules.flush(port);
      rules.indexes[port].rewind();
    },

    setNextRuleId(port: number, id: number): void {
      if (rules.indexes[port].get(id)) throw new FlowError('handle', `port ${port} already has rule ${id}`);
      rules.indexes[port].setNext(id);
    },
    dumpRules: (port: number, id?: number): string => dumpRules(rules, port, id),
    listRules(port: number): RuleInfo[] {
      return Array.from(rules.indexes[port], describe).sort((a, b) => a.group - b.group || a.priority - b.priority);
    },

    describeRule: (port: number, id: number): RuleInfo => describe(rules.get(port, id)),
    shapeOfRule(port: number, id: number): Pick<RuleShape, 'match' | 'actions'> & Tunnelling {
      const rule = rules.get(port, id);
      const [{ match, actions }, { tunnelSet, tunnelMatch }] = [rules.shapeOf(rule), describeRule(engine, rule)];
      return { match, actions, tunnelSet, tunnelMatch };
    },
    /** The port and the id of every rule, oldest first. */
    rulesByAge(): Float64Array {
      const rows = rulesByAge(engine).flatMap((rule) => [arena.get32(rule, RuleRecord.port), idOf(rule)]);
      return Float64Array.from(rows);
    },
    /** Those of some such rows that still exist. */
    describeRules(rows: Float64Array): StoredRule[] {
      return Array.from({ length: rows.length / 2 }, (_, n) => rules.indexes[rows[2 * n]].get(rows[2 * n + 1]))
        .filter(Boolean)
        .map((rule) => {
          const [timer] = rules.uses(rule, 'timer');
          const queue = timer ? Math.max(0, arena.get16(timer, Timer.queue) - 1) : 0;
          return { id: idOf(rule), queue, rule: describeRule(engine, rule) };
        });
    },
    findUserId: (port: number, userId: bigint): number | undefined => rules.indexes[port].named(userId),
    queryRule: (port: number, id: number): ActionState =>
      stateOf(engine, (kind) => rules.uses(rules.get(port, id), kind)),
    listAged: (port: number, queue?: number): Aged => ageing.list(port, queue),

    /** Port, id, hits and bytes of each rule that counts. A million objects would take seconds to send. */
    readAllCounts(): Float64Array {
      const rows = new Float64Array(4 * rules.indexes.reduce((sum, { size }) => sum + size, 0));
      let length = 0;
      for (const [port, index] of rules.indexes.entries()) {
        for (const rule of index) {
          const [counter] = rules.uses(rule, 'counter');
          if (!counter) continue;
          const { hits, bytes } = counters.read(counter);
          rows.set([port, idOf(rule), Number(hits), Number(bytes)], length);
          length += 4;
        }
      }
      return rows.slice(0, length);
    },
  };
}

/** New data for an indirect action, or one of the actions that change its state. */
export type Update = { readonly replacement: LoweredActions } | { readonly change: Action };

export function indirectCalls(engine: FlowEngine) {
  const { shared, references, ageing } = engine;

  function usesOf(port: number, id: number): (kind: Reference['kind']) => number[] {
    const { shape, data } = shared.inside(shared.ofPort(port).get(id).record);
    return (kind) => references.addresses(shape, data, kind);
  }

  function update(port: number, id: number, given: Update): void {
    if ('replacement' in given) {
      shared.replace(port, id, given.replacement);
      return;
    }
    const { change } = given;
    const target = (kind: Reference['kind']): number => {
      const [address] = usesOf(port, id)(kind);
      if (!address)
        throw new FlowError('action', `indirect action ${id} has nothing for ${change.action} to update`, {
          action: 0,
        });
      return address;
    };
    if (change.action === 'age_update') {
      ageing.update(target('timer'), change.timeout, Boolean(change.touch));
      if (change.timeout !== undefined) shared.noteUpdate(port, id, { ...change, touch: 0 });
    }
    if (change.action === 'quota_update') {
      Atomics[change.update_op === 'add' ? 'add' : 'store'](
        engine.memory.arena.u64,
        target('quota') >>> 3,
        BigInt(change.limit),
      );
      shared.noteUpdate(port, id, change);
    }
    if (change.action === 'conntrack_update') {
      const connection = target('connection');
      if (change.ctx) engine.memory.arena.u8.set(encodeConnection(change.context), connection);
      if (change.ctx) shared.noteUpdate(port, id, { ...change, dir: 0 });
      if (change.dir) shared.turn(port, id, change.context.is_orig);
    }
  }

  const query = (port: number, id: number): ActionState => stateOf(engine, usesOf(port, id));

  return {
    createIndirect: (port: number, id: number | undefined, directions: Direction[], lowered: LoweredActions): number =>
      shared.create(port, id, directions, lowered),
    describeIndirect: (port: number, id: number): SharedAction => shared.ofPort(port).get(id).shared,
    destroyIndirect: (port: number, id: number): void => shared.destroy(port, id),
    updateIndirect: update,
    queryIndirect: query,

    queryAndUpdateIndirect(port: number, id: number, given: Update, updateFirst: boolean): ActionState {
      const before = query(port, id);
      update(port, id, given);
      return updateFirst ? query(port, id) : before;
    },
  };
}
