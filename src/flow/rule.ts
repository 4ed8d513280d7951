/** A rule as plain data, and its lowering to a form and values. Validation and creation both come through here. */
import { ActionPlan, actionSignature } from './action-plan.js';
import type { Action } from './actions/index.js';
import { type Limits, noSuch } from './arguments.js';
import { type Condition, readConditions } from './conditions.js';
import { FlowError } from './errors.js';
import { type Item, SOURCE_PORT } from './items.js';
import { PatternPlan, patternSignature } from './pattern-plan.js';
import type { Direction, Form } from './shape.js';
import { suggest } from './suggest.js';

export interface Attributes {
  /** Only group 0 is entered without a jump. */
  group?: number;
  /** 0 is the highest. At equal priority the older rule wins. */
  priority?: number;
  ingress?: boolean;
  egress?: boolean;
  transfer?: boolean;
}

export interface Rule extends Attributes {
  pattern: readonly Item[];
  actions: readonly Action[];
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

const RULE_KEYS = ['group', 'priority', 'ingress', 'egress', 'transfer', 'pattern', 'actions'];

export function directionOf({ ingress, egress, transfer }: Attributes): Direction {
  if (egress && (ingress || transfer)) {
    const message = `a rule cannot be both egress and ${ingress ? 'ingress' : 'transfer'}; write one rule for each`;
    throw new FlowError('attr_egress', message, { field: 'egress' });
  }
  if (transfer) return 'transfer';
  if (ingress || egress) return ingress ? 'ingress' : 'egress';
  throw new FlowError('attr', 'a rule needs a direction: ingress, egress or transfer');
}

function checkAttributes(rule: Rule): void {
  for (const field in rule) {
    if (!RULE_KEYS.includes(field)) {
      throw new FlowError('attr', `a rule has no attribute "${field}"${suggest(field, RULE_KEYS)}`, { field });
    }
  }
  for (const field of ['group', 'priority'] as const) {
    const value = rule[field] ?? 0;
    if (value >>> 0 !== value) {
      throw new FlowError(`attr_${field}`, `${field} takes a number from 0 to 4294967295, not ${value}`, { field });
    }
  }
}

function summarise({ pattern, actions }: Rule): string {
  const names = (all: string[]): string[] => all.filter((name) => name !== 'void').map((name) => name.toUpperCase());
  return [...names(pattern.map(({ item }) => item)), '=>', ...names(actions.map(({ action }) => action))].join(' ');
}

/** Remembers the plan of each form that it has met. */
export class RuleLowering {
  private readonly plans = new Map<string, RulePlan>();

  constructor(private readonly limits: Limits) {}

  checkPort(port: number): void {
    if (!(Number.isInteger(port) && port >= 0 && port < this.limits.ports)) {
      throw new FlowError('unspecified', noSuch('port', port, this.limits), { field: 'port' });
    }
  }

  lower(port: number, rule: Rule): LoweredRule {
    this.checkPort(port);
    checkAttributes(rule);
    const direction = directionOf(rule);
    const ownPortOnly = direction === 'transfer' && Boolean(rule.ingress);
    const conditions = readConditions(rule.pattern);
    for (const { field, range, value, item, name } of conditions) {
      if (field !== SOURCE_PORT || range || value < this.limits.ports) continue;
      throw new FlowError('item_spec', noSuch('port', value, this.limits), { item, field: name });
    }
    if (ownPortOnly) conditions.push({ item: rule.pattern.length, name: 'port', field: SOURCE_PORT, value: port });

    const signature =
      direction + patternSignature(rule.pattern, conditions) + actionSignature(rule.actions, this.limits);
    let plan = this.plans.get(signature);
    if (!plan) {
      const pattern = new PatternPlan(rule.pattern, conditions);
      const headers = pattern.shape.layers.flatMap((layer) => layer.headers.map(({ name }) => name));
      const actions = new ActionPlan(rule.actions, direction, headers, this.limits);
      const form = { match: pattern.shape, actions: actions.shape, summary: summarise(rule), ownPortOnly };
      plan = { form, pattern, actions };
      this.plans.set(signature, plan);
    }
    return { plan, conditions };
  }
}
