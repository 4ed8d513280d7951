/** The actions that stand for an indirect action: one that is made apart from rules, and that many can share. */
import type { Scope, SharedAction } from '../scope.js';
import {
  type ActionDefinition,
  type ArgumentsOf,
  defineAction,
  type Parameter,
  PORT,
  positional,
  uint,
} from './definition.js';

function indirect<const Name extends string, const Ps extends Record<string, Parameter>>(
  name: Name,
  about: string,
  parameters: Ps,
  find: (action: ArgumentsOf<Ps>, scope: Scope) => SharedAction,
): ActionDefinition<Name, Ps> {
  return defineAction({
    name,
    about,
    parameters,
    variant(action, scope) {
      const { signature, directions } = find(action, scope);
      return `(${directions}${signature})`;
    },
    plan: (p) => p.shared(find),
  });
}

export const INDIRECT_ACTIONS = [
  indirect('indirect', 'Runs an indirect action', { id: positional(uint(32)) }, ({ id }, scope) =>
    scope.shared(scope.port, id),
  ),
  indirect(
    'shared_indirect',
    "Runs another port's indirect action",
    { port: positional(PORT), id: positional(uint(32)) },
    ({ port, id }, scope) => scope.shared(port, id),
  ),
  indirect('indirect_list', 'Runs an indirect list of actions', { handle: uint(32) }, ({ handle }, scope) =>
    scope.shared(scope.port, handle),
  ),
] as const;
