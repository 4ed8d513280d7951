import type { Action, PartialAction } from '../../flow/actions/index.js';
import { directionOf } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import { ActionPlan } from '../../flow/plan/action-plan.js';
import { ActionTemplatePlan } from '../../flow/plan/action-template.js';
import { actionSignature } from '../../flow/plan/arguments.js';
import { PatternTemplatePlan } from '../../flow/plan/pattern-template.js';
import type { Scope } from '../../flow/scope.js';
import type { RuleShape } from '../../flow/shape/match.js';
import type { TableDescription } from '../../flow/templates.js';

/** An action template with its open fields filled in one way that shapes the code. */
export interface ActionVariant {
  readonly plan: ActionPlan;
  /** After `fill`, one rule's whole actions. */
  readonly actions: readonly Action[];
  /** By pattern template. */
  readonly shapes: readonly RuleShape[];
  /** The action data of a rule that adds nothing to the template. */
  constantData?: Int32Array;
}

/** How one thread lowers the rules of one template table. */
export class TablePlan {
  readonly indexed: boolean;
  readonly patterns: readonly PatternTemplatePlan[];
  readonly actions: readonly ActionTemplatePlan[];
  private readonly variants: Map<string, ActionVariant>[];
  private readonly constants: ActionVariant[] = [];
  private empty?: ActionVariant;

  constructor(
    private readonly description: TableDescription,
    private readonly scope: Scope,
    readonly serial = 0,
  ) {
    const { options, patterns, actions } = description;
    this.indexed = (options.insertion ?? 'pattern') !== 'pattern';
    this.patterns = patterns.map((template) => new PatternTemplatePlan(template, scope, options));
    this.actions = actions.map((template) => new ActionTemplatePlan(template.actions, scope));
    this.variants = actions.map(() => new Map());
  }

  pattern(position: number): PatternTemplatePlan {
    return this.patterns[position] ?? noSuchTemplate('pattern', position, this.patterns.length);
  }

  /** For a rule that is to get actions of no template by an update, as a saved one may. It has none until then. */
  untemplated(): ActionVariant {
    this.empty ??= this.plan([]);
    return this.empty;
  }

  /** For a rule that gives no actions of its own. */
  constant(position: number): ActionVariant {
    if (this.constants[position]) return this.constants[position];
    const variant = this.fill(position);
    const constantData = new Int32Array(variant.plan.data(variant.actions, this.scope).buffer);
    this.constants[position] = { ...variant, constantData };
    return this.constants[position];
  }

  fill(position: number, given?: readonly PartialAction[]): ActionVariant {
    const template = this.actions[position] ?? noSuchTemplate('actions', position, this.actions.length);
    const name = template.fill(given);
    let variant = this.variants[position].get(name);
    if (!variant) {
      variant = this.plan(template.actions, position);
      this.variants[position].set(name, variant);
    }
    return variant;
  }

  private plan(actions: readonly Action[], position?: number): ActionVariant {
    actionSignature(actions, this.scope);
    const plan = new ActionPlan(actions, directionOf(this.description.options), this.scope);
    const shapes = this.patterns.map(({ shape, outline, ownPortOnly }, template) => ({
      match: shape,
      actions: plan.shape,
      pattern: { entries: outline, template },
      list: { ...plan.outline, template: position },
      ownPortOnly,
    }));
    return { plan, actions, shapes };
  }
}

function noSuchTemplate(kind: string, position: number, count: number): never {
  const message = `the table has ${count} ${kind} template${count > 1 ? 's' : ''}, counted from 0, so there is none at position ${position}`;
  throw new FlowError('handle', message, { field: `${kind}_template` });
}
