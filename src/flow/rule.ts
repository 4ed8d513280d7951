/** A rule as plain data, and its lowering to a shape and values. Validation and creation both come through here. */

import type { Action } from './actions/index.js';
import type { IndirectName } from './actions/indirect.js';
import { TUNNEL_OFFLOAD_ACTIONS } from './actions/tunnel-offload.js';
import { ATTRIBUTES, type Attributes, checkAttributes, checkKeys, directionOf } from './attributes.js';
import { type Condition, readConditions, readItems } from './conditions.js';
import { FlowError } from './errors.js';
import type { Item } from './items/index.js';
import { SOURCE_PORT, TUNNEL_ID } from './items/metadata.js';
import { ActionPlan } from './plan/action-plan.js';
import { actionSignature, implicitAction, noSuch } from './plan/arguments.js';
import { PatternPlan, patternSignature } from './plan/pattern-plan.js';
import { type Scope, tunnelKey } from './scope.js';
import type { RuleShape } from './shape/match.js';

export interface Rule extends Attributes {
  pattern: readonly Item[];
  actions: readonly Action[];
  /** A name of the application's own for the rule, of up to 64 bits. */
  userId?: number | bigint;
  /** The id of a tunnel. The rule marks its packets as belonging to that. */
  tunnelSet?: number;
  /** The id of a tunnel. The rule matches only packets that belong to that, and first removes their outer headers. */
  tunnelMatch?: number;
}

/** The direction that an indirect `conntrack` action had when a rule was made with it. The rule keeps that. */
export interface ConnectionDirection extends IndirectName {
  readonly is_orig: number;
}

/** All that there is to say of a rule that exists. */
export interface RuleDescription extends Rule {
  readonly port: number;
  readonly connections: readonly ConnectionDirection[];
  /** It has no actions template once a plain update has given it other actions. */
  readonly table?: { id: number; index?: number; patternTemplate?: number; actionTemplate?: number };
}

/** What all rules of one shape share. */
export interface RulePlan {
  readonly shape: RuleShape;
  readonly pattern: PatternPlan;
  readonly actions: ActionPlan;
}

export interface LoweredRule {
  readonly plan: RulePlan;
  readonly conditions: readonly Condition[];
  /** With those that the attributes imply. */
  readonly actions: readonly Action[];
}

const RULE_KEYS = [...ATTRIBUTES, 'pattern', 'actions', 'userId', 'tunnelSet', 'tunnelMatch'];

export type Tunnelling = Pick<Rule, 'tunnelSet' | 'tunnelMatch'>;

/** Runs `plan` on a rule's actions, after those that its attributes imply. An error's index leaves those out again. */
export function withImpliedActions<T>(
  { tunnelSet, tunnelMatch }: Tunnelling,
  actions: readonly Action[],
  scope: Scope,
  plan: (all: readonly Action[]) => T,
): T {
  if (tunnelSet === undefined && tunnelMatch === undefined) return plan(actions);
  const implied = [tunnelSet, tunnelMatch].flatMap((id, n) =>
    id === undefined ? [] : implicitAction(TUNNEL_OFFLOAD_ACTIONS[n], { id }),
  );
  for (const id of [tunnelSet, tunnelMatch]) if (id !== undefined) scope.tunnel(id);
  try {
    return plan([...implied, ...actions]);
  } catch (error) {
    if (!(error instanceof FlowError && error.action !== undefined)) throw error;
    throw new FlowError(error.type, error.message, {
      field: error.field,
      action: error.action < implied.length ? undefined : error.action - implied.length,
    });
  }
}

/** For actions that belong to no pattern. */
export function actionsOnly({ shape: actions, outline: list }: ActionPlan): RuleShape {
  const { shape: match, outline: pattern } = new PatternPlan([], []);
  return { match, actions, pattern, list, ownPortOnly: false };
}

function checkUserId(userId: number | bigint): void {
  if ((typeof userId === 'bigint' || Number.isSafeInteger(userId)) && userId >= 0 && userId < 2 ** 64) return;
  throw new FlowError('attr', `a user id is a whole number of up to 64 bits, not ${userId}`, { field: 'userId' });
}

/** Remembers the plans of the shapes that it has met, and starts afresh when they are more than `room` allows. */
export class RuleLowering {
  private readonly plans = new Map<string, RulePlan>();

  constructor(private readonly room = (): number => Number.POSITIVE_INFINITY) {}

  lower(rule: Rule, scope: Scope): LoweredRule {
    return withImpliedActions(rule, rule.actions, scope, (actions) => this.lowerWith(rule, actions, scope));
  }

  private lowerWith(rule: Rule, actions: readonly Action[], scope: Scope): LoweredRule {
    checkKeys(rule, RULE_KEYS, 'a rule');
    checkAttributes(rule);
    if (rule.userId !== undefined) checkUserId(rule.userId);
    const direction = directionOf(rule);
    const ownPortOnly = direction === 'transfer' && Boolean(rule.ingress);
    const items = readItems(rule.pattern, scope);
    const conditions = readConditions(items);
    for (const { field, range, value, item, name } of conditions) {
      if (field !== SOURCE_PORT || range || value < scope.ports) continue;
      throw new FlowError('item_spec', noSuch('port', value, scope), { item, field: name });
    }
    const inversion = items.findIndex(({ definition }) => definition.name === 'invert');
    if (inversion >= 0 && (ownPortOnly || rule.tunnelMatch !== undefined)) {
      const implying = ownPortOnly ? '"ingress transfer"' : 'tunnel_match';
      throw new FlowError('item', `invert would also turn round what ${implying} implies: put it in a later group`, {
        item: inversion,
      });
    }
    const unwritten = { item: items.length };
    if (ownPortOnly) conditions.push({ ...unwritten, name: 'port', field: SOURCE_PORT, value: scope.port });
    if (rule.tunnelMatch !== undefined)
      conditions.push({
        ...unwritten,
        name: 'tunnel',
        field: TUNNEL_ID,
        value: tunnelKey(scope.port, rule.tunnelMatch),
      });

    const signature = `${direction}${patternSignature(items, conditions)} => ${actionSignature(actions, scope)}`;
    let plan = this.plans.get(signature);
    if (!plan) {
      const first = new PatternPlan(items, conditions);
      const actionPlan = new ActionPlan(
        actions,
        direction,
        scope,
        first.shape.inverted ? undefined : first.shape.layers,
      );
      const pattern = actionPlan.passthru ? new PatternPlan(items, conditions, true) : first;
      plan = {
        shape: {
          match: pattern.shape,
          actions: actionPlan.shape,
          pattern: pattern.outline,
          list: actionPlan.outline,
          ownPortOnly,
        },
        pattern,
        actions: actionPlan,
      };
      if (this.plans.size >= this.room()) this.plans.clear();
      this.plans.set(signature, plan);
    }
    return { plan, conditions, actions };
  }
}
