/** The actions that stand for an indirect action: one that is made apart from rules, and that many can share. */
import type { Scope, SharedAction } from '../scope.js';
import {
  type ActionDefinition,
  type ArgumentsOf,
  defineAction,
  optional,
  type Parameter,
  PORT,
  positional,
  type ScalarParameter,
  uint,
} from './definition.js';

type Number32 = ScalarParameter<'integer'>;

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
    plan(p, action) {
      const tracker = (each: ArgumentsOf<Ps>, scope: Scope) =>
        find(each, scope).actions.find((inner) => inner.action === 'conntrack');
      // A rule keeps the direction that a connection had when the rule was made.
      p.shared(find, tracker(action, p.scope) && ((each, scope) => tracker(each, scope)?.context.is_orig ?? 0));
    },
  });
}

const [LIST, CONF] = (['handle', 'conf'] as const).map((field) =>
  indirect(
    'indirect_list',
    'Runs an indirect list of actions, and before it the one that `conf` names',
    { handle: uint(32), conf: { ...optional(uint(32)), unset: true } },
    (action, scope) => scope.shared(scope.port, action[field] as number),
  ),
);

export const INDIRECT_ACTIONS: readonly [
  ActionDefinition<'indirect', { id: Number32 }>,
  ActionDefinition<'shared_indirect', { port: Number32; id: Number32 }>,
  ActionDefinition<'indirect_list', { handle: Number32; conf: Number32 & { optional: true } }>,
] = [
  indirect('indirect', 'Runs an indirect action', { id: positional(uint(32)) }, ({ id }, scope) =>
    scope.shared(scope.port, id),
  ),
  indirect(
    'shared_indirect',
    "Runs another port's indirect action",
    { port: positional(PORT), id: positional(uint(32)) },
    ({ port, id }, scope) => scope.shared(port, id),
  ),
  {
    ...LIST,
    variant: (action, scope) =>
      [action.conf === undefined ? '' : CONF.variant?.(action, scope), LIST.variant?.(action, scope)].join(''),
    plan(p, action) {
      if (action.conf !== undefined) CONF.plan(p, action);
      LIST.plan(p, action);
    },
  },
];
