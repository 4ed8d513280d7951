/** Checks the arguments of an action against its definition. */
import { toInteger, type Value, ValueError } from '../protocol/values.js';
import type { ActionDefinition, Parameter, ScalarParameter } from './actions/definition.js';
import { ACTIONS, type Action } from './actions/index.js';
import { FlowError } from './errors.js';
import type { Limits } from './scope.js';
import { suggest } from './suggest.js';

export type Arguments = Parameters<ActionDefinition['plan']>[1];

export function actionDefinition(action: Action, index: number): ActionDefinition {
  const definition = ACTIONS.get(action?.action);
  if (definition) return definition;
  const name = String(action?.action);
  throw new FlowError('action', `unknown action "${name}"${suggest(name, [...ACTIONS.keys()])}`, { action: index });
}

/** The end of a message about a port or a queue that does not exist. */
export function noSuch(what: 'port' | 'queue', number: number | bigint, limits: Limits): string {
  const count = what === 'port' ? limits.ports : limits.queues;
  return `there is no ${what} ${number}: ${count === 1 ? `the only ${what} is 0` : `${what}s go from 0 to ${count - 1}`}`;
}

export function scalarArgument(parameter: ScalarParameter, value: unknown, limits: Limits): number | bigint {
  const integer = toInteger(parameter, (value === undefined && parameter.optional ? 0 : value) as Value);
  if (parameter.names && integer >= (parameter.names === 'port' ? limits.ports : limits.queues)) {
    throw new ValueError(`is out of range: ${noSuch(parameter.names, integer, limits)}`);
  }
  return integer;
}

/** Turns whatever went wrong with an action's argument into an error that blames it. */
export function blame(error: unknown, action: Action, index: number, field?: string): unknown {
  if (error instanceof FlowError && error.action !== undefined) return error;
  const culprit = { action: index, field };
  if (error instanceof ValueError)
    return new FlowError('action_conf', `${action.action} ${field} ${error.message}`, culprit);
  if (error instanceof FlowError) return new FlowError('action_conf', `${action.action}: ${error.message}`, culprit);
  return error;
}

export function checkArgument(parameter: Parameter, value: unknown, limits: Limits): void {
  if (parameter.format !== 'headers') scalarArgument(parameter, value, limits);
  else if (!Array.isArray(value)) throw new ValueError('takes an array of items');
}

export function checkFieldNames(definition: ActionDefinition, action: Action, index: number): void {
  const { parameters } = definition;
  for (const field in action) {
    if (field === 'action' || Object.hasOwn(parameters, field)) continue;
    const message = `${definition.name} has no field "${field}"${suggest(field, Object.keys(parameters))}`;
    throw new FlowError('action_conf', message, { action: index, field });
  }
}

export function checkArguments(definition: ActionDefinition, action: Action, index: number, limits: Limits): void {
  const { parameters } = definition;
  checkFieldNames(definition, action, index);
  for (const field in parameters) {
    try {
      checkArgument(parameters[field], (action as Arguments)[field], limits);
    } catch (error) {
      throw blame(error, action, index, field);
    }
  }
}
