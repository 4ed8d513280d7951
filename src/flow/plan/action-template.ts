/** Fills an action template's open fields from each rule. */

import type { ActionDefinition } from '../actions/definition.js';
import type { Action, PartialAction } from '../actions/index.js';
import { FlowError } from '../errors.js';
import type { Scope } from '../scope.js';
import {
  type Arguments,
  actionDefinition,
  blame,
  checkActionCount,
  checkArgument,
  checkFieldNames,
  scalarArgument,
  variantOf,
} from './arguments.js';

interface Entry {
  readonly definition: ActionDefinition;
  /** With its values parsed once. */
  readonly constants: Action;
  readonly fixed: 'none' | 'some' | 'all';
}

function readEntry(given: PartialAction, index: number, scope: Scope): Entry {
  const action = given as Action;
  const definition = actionDefinition(action, index);
  checkFieldNames(definition, action, index);
  const constants: Record<string, unknown> = { action: action.action };
  for (const [field, parameter] of Object.entries(definition.parameters)) {
    const value = (action as unknown as Arguments)[field];
    if (value === undefined) continue;
    try {
      checkArgument(parameter, value, scope);
      constants[field] = 'width' in parameter ? scalarArgument(parameter, value, scope) : value;
    } catch (error) {
      throw blame(error, action, index, field);
    }
  }
  const count = Object.keys(constants).length - 1;
  return {
    definition,
    constants: constants as Action,
    fixed: count === 0 ? 'none' : count < Object.keys(definition.parameters).length ? 'some' : 'all',
  };
}

export class ActionTemplatePlan {
  /** After `fill`, one rule's whole actions. */
  readonly actions: Action[];
  private readonly entries: Entry[];

  constructor(
    template: readonly PartialAction[],
    private readonly scope: Scope,
  ) {
    checkActionCount(template);
    this.entries = template.map((action, index) => readEntry(action, index, scope));
    this.actions = this.entries.map(({ constants }) => constants);
  }

  /** Actions for a rule that has the shape that most will have, unless the fields that decide it are open. */
  get sample(): PartialAction[] | undefined {
    const open = ({ definition, constants }: Entry): string[] =>
      Object.keys(definition.parameters).filter(
        (field) => !(field in constants || definition.parameters[field].optional),
      );
    const decidesShape = (entry: Entry): boolean =>
      open(entry).some((field) => entry.definition.variant || !('width' in entry.definition.parameters[field]));
    if (this.entries.some(decidesShape)) return undefined;
    return this.entries.map((entry, identifier) => ({
      ...(entry.definition.name === 'count' ? { identifier } : {}),
      ...Object.fromEntries(open(entry).map((field) => [field, 0])),
      ...entry.constants,
    }));
  }

  /** Joins a rule's actions with the template's, and returns whatever in them shapes the code. */
  fill(given?: readonly PartialAction[]): string {
    const { entries, actions } = this;
    if (given && given.length !== entries.length) this.mismatch(Math.min(given.length, entries.length));
    let variant = '';
    for (let index = 0; index < entries.length; index++) {
      const { definition, constants, fixed } = entries[index];
      const own = (given ? given[index] : constants) as Action;
      if (own.action !== constants.action) this.mismatch(index);
      checkFieldNames(definition, own, index);
      actions[index] =
        fixed === 'none'
          ? own
          : fixed === 'all'
            ? constants
            : ({ ...(own as object), ...(constants as object) } as Action);
      if (definition.variant) variant += `${variantOf(actions[index], index, this.scope)}/`;
    }
    return variant;
  }

  private mismatch(action: number): never {
    const names = this.entries.map(({ definition }) => definition.name).join(' / ');
    throw new FlowError('action', `the actions must be those of their template: ${names || 'none'}`, { action });
  }
}
