import type { LoweredActions } from '../../control/actions/indirect-actions.js';
import type { ActionState, Update } from '../../control/rules/rule-calls.js';
import type { Action } from '../../flow/actions/index.js';
import { checkKeys, checkNumber, DIRECTIONS, type Directions, directionsOf } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import { ActionPlan } from '../../flow/plan/action-plan.js';
import { actionSignature } from '../../flow/plan/arguments.js';
import type { Scope } from '../../flow/scope.js';
import type { Direction } from '../../flow/shape/place.js';
import type { Client } from '../client.js';

/** One that names no direction can be used in any. An id that is left out is the port's highest plus 1. */
export interface IndirectAction extends Directions {
  id?: number;
  actions: readonly Action[];
}

function lower(actions: readonly Action[], directions: readonly Direction[], scope: Scope): LoweredActions {
  const signature = actionSignature(actions, scope);
  const plan = new ActionPlan(actions, directions[0] ?? 'ingress', scope);
  for (const { kind, action } of plan.shape.references) {
    if (kind === 'shared') throw new FlowError('action', 'an indirect action cannot hold another', { action });
    if ((kind === 'group' || kind === 'table') && directions.length !== 1) {
      throw new FlowError('attr', 'an indirect action that jumps needs exactly one direction', { action });
    }
  }
  return { actions, signature, shape: plan.shape, outline: plan.outline, data: plan.data(actions, scope) };
}

export function lowerUpdate(client: Client, port: number, id: number, actions: readonly Action[]): Update {
  const scope = client.scope(port);
  client.tidy();
  actionSignature(actions, scope);
  if (actions.length === 1 && actions[0].action.endsWith('_update')) return { change: actions[0] };
  return { replacement: lower(actions, scope.shared(port, id).directions, scope) };
}

/** Actions and lists of actions that many rules share, through `indirect`. An update reaches all those rules at once. */
export class IndirectActions {
  /** @internal */
  constructor(private readonly client: Client) {}

  create(port: number, indirect: IndirectAction): number {
    checkKeys(indirect, [...DIRECTIONS, 'id', 'actions'], 'an indirect action');
    checkNumber('id', indirect.id);
    const directions = directionsOf(indirect);
    this.client.tidy();
    return this.client.ask(
      'createIndirect',
      port,
      indirect.id,
      directions,
      lower(indirect.actions, directions, this.client.scope(port)),
    );
  }

  /** Takes the same actions with other values, which start afresh, or one such as `age_update`. */
  update(port: number, id: number, actions: readonly Action[]): void {
    this.client.ask('updateIndirect', port, id, lowerUpdate(this.client, port, id, actions));
  }

  query(port: number, id: number): ActionState {
    return this.client.ask('queryIndirect', port, id);
  }

  queryAndUpdate(port: number, id: number, actions: readonly Action[], updateFirst = false): ActionState {
    return this.client.ask(
      'queryAndUpdateIndirect',
      port,
      id,
      lowerUpdate(this.client, port, id, actions),
      updateFirst,
    );
  }

  /** Refused while a rule uses it. */
  destroy(port: number, id: number): void {
    this.client.ask('destroyIndirect', port, id);
  }
}
