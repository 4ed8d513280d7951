import { ActionPlan } from '../flow/action-plan.js';
import { ActionTemplatePlan } from '../flow/action-template.js';
import type { PartialAction } from '../flow/actions/index.js';
import { actionSignature } from '../flow/arguments.js';
import { directionOf } from '../flow/attributes.js';
import { FlowError } from '../flow/errors.js';
import { PatternTemplatePlan } from '../flow/pattern-template.js';
import type { Scope } from '../flow/scope.js';
import type { Form } from '../flow/shape.js';
import type { TableDescription } from '../flow/templates.js';

/** An action template with its open fields filled in one way that shapes the code. */
export interface ActionVariant {
  readonly plan: ActionPlan;
  /** By pattern template. */
  readonly forms: readonly Form[];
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

  /** For a rule that gives no actions of its own. */
  constant(position: number): ActionVariant {
    if (this.constants[position]) return this.constants[position];
    const variant = this.fill(position);
    const constantData = new Int32Array(variant.plan.data(this.actions[position].actions, this.scope).buffer);
    this.constants[position] = { ...variant, constantData };
    return this.constants[position];
  }

  /** Leaves the rule's whole actions in its template's `actions`. */
  fill(position: number, given?: readonly PartialAction[]): ActionVariant {
    const template = this.actions[position] ?? noSuchTemplate('actions', position, this.actions.length);
    const name = template.fill(given);
    let variant = this.variants[position].get(name);
    if (!variant) {
      actionSignature(template.actions, this.scope);
      const plan = new ActionPlan(template.actions, directionOf(this.description.options), this.scope);
      const forms = this.patterns.map(({ shape, names, ownPortOnly }) => ({
        match: shape,
        itemNames: names,
        ownPortOnly,
        actions: plan.shape,
        actionNames: plan.names,
      }));
      variant = { plan, forms };
      this.variants[position].set(name, variant);
    }
    return variant;
  }
}

function noSuchTemplate(kind: string, position: number, count: number): never {
  const message = `the table has ${count} ${kind} template${count > 1 ? 's' : ''}, counted from 0, so there is none at position ${position}`;
  throw new FlowError('handle', message, { field: `${kind}_template` });
}
