/** A rule as plain data, and its lowering to a form and values. Validation and creation both come through here. */
import { ActionPlan, actionSignature } from './action-plan.js';
import type { Action } from './actions/index.js';
import { noSuch } from './arguments.js';
import { ATTRIBUTES, type Attributes, checkAttributes, checkKeys, directionOf } from './attributes.js';
import { type Condition, readConditions } from './conditions.js';
import { FlowError } from './errors.js';
import { type Item, SOURCE_PORT } from './items.js';
import { PatternPlan, patternSignature } from './pattern-plan.js';
import type { Scope } from './scope.js';
import type { Form, MatchShape } from './shape.js';

export interface Rule extends Attributes {
  pattern: readonly Item[];
  actions: readonly Action[];
  /** A name of the application's own for the rule, of up to 64 bits. */
  userId?: number | bigint;
}

/** What all rules of one form share. */
export interface RulePlan {
  readonly form: Form;
  readonly pattern: PatternPlan;
  readonly actions: ActionPlan;
}

export interface LoweredRule {
  readonly plan: RulePlan;
  readonly conditions: readonly Condition[];
}

const RULE_KEYS = [...ATTRIBUTES, 'pattern', 'actions', 'userId'];

export const headersOf = ({ layers }: MatchShape): string[] =>
  layers.flatMap(({ headers }) => headers.map(({ name }) => name));

/** For actions that belong to no pattern. */
export function actionsOnly({ shape: actions, names: actionNames }: ActionPlan): Form {
  return { match: new PatternPlan([], []).shape, actions, itemNames: [], actionNames, ownPortOnly: false };
}

function checkUserId(userId: number | bigint): void {
  if ((typeof userId === 'bigint' || Number.isSafeInteger(userId)) && userId >= 0 && userId < 2 ** 64) return;
  throw new FlowError('attr', `a user id is a whole number of up to 64 bits, not ${userId}`, { field: 'userId' });
}

/** Remembers the plan of each form that it has met. */
export class RuleLowering {
  private readonly plans = new Map<string, RulePlan>();

  lower(rule: Rule, scope: Scope): LoweredRule {
    checkKeys(rule, RULE_KEYS, 'a rule');
    checkAttributes(rule);
    if (rule.userId !== undefined) checkUserId(rule.userId);
    const direction = directionOf(rule);
    const ownPortOnly = direction === 'transfer' && Boolean(rule.ingress);
    const conditions = readConditions(rule.pattern);
    for (const { field, range, value, item, name } of conditions) {
      if (field !== SOURCE_PORT || range || value < scope.ports) continue;
      throw new FlowError('item_spec', noSuch('port', value, scope), { item, field: name });
    }
    if (ownPortOnly)
      conditions.push({ item: rule.pattern.length, name: 'port', field: SOURCE_PORT, value: scope.port });

    const signature = direction + patternSignature(rule.pattern, conditions) + actionSignature(rule.actions, scope);
    let plan = this.plans.get(signature);
    if (!plan) {
      const pattern = new PatternPlan(rule.pattern, conditions);
      const actions = new ActionPlan(rule.actions, direction, scope, headersOf(pattern.shape));
      const names = { itemNames: rule.pattern.map(({ item }) => item), actionNames: actions.names };
      plan = { form: { match: pattern.shape, actions: actions.shape, ...names, ownPortOnly }, pattern, actions };
      this.plans.set(signature, plan);
    }
    return { plan, conditions };
  }
}
