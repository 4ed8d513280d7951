/** The actions that stand for an indirect action: one that is made apart from rules, and that many can share. */

import type { Scope, SharedAction } from '../scope.js';
import {
  type ActionDefinition,
  type ArgumentsOf,
  defineAction,
  idOf,
  optional,
  type Parameter,
  PORT,
  positional,
  type ScalarParameter,
} from './definition.js';
import { connectionIn } from './stateful.js';

type Number32 = ScalarParameter<'integer'>;

export interface IndirectName {
  readonly port: number;
  readonly id: number;
}

const ID = idOf('indirect');

function indirect<const Name extends string, const Ps extends Record<string, Parameter>>(
  name: Name,
  about: string,
  parameters: Ps,
  field: keyof Ps & string,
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
      const context = (each: ArgumentsOf<Ps>, scope: Scope) => connectionIn(find(each, scope).actions);
      // A rule keeps the direction that a connection had when the rule was made.
      p.shared(field, find, context(action, p.scope) && ((each, scope) => context(each, scope)?.is_orig ?? 0));
    },
    describe: ({ id }: { id: IndirectName }) => id,
  });
}

const [LIST, CONF] = (['handle', 'conf'] as const).map((field) =>
  indirect(
    'indirect_list',
    'Runs an indirect list of actions, and before it the one that `conf` names',
    { handle: ID, conf: { ...optional(ID), unset: true } },
    field,
    (action, scope) => scope.shared(scope.port, action[field] as number),
  ),
);

export const INDIRECT_ACTIONS: readonly [
  ActionDefinition<'indirect', { id: Number32 }>,
  ActionDefinition<'shared_indirect', { port: Number32; id: Number32 }>,
  ActionDefinition<'indirect_list', { handle: Number32; conf: Number32 & { optional: true } }>,
] = [
  indirect('indirect', 'Runs an indirect action', { id: positional(ID) }, 'id', ({ id }, scope) =>
    scope.shared(scope.port, id),
  ),
  indirect(
    'shared_indirect',
    "Runs another port's indirect action",
    { port: positional(PORT), id: positional(ID) },
    'id',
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
    describe: ({ handle, conf }: { handle: IndirectName; conf?: IndirectName }) => ({
      handle: handle.id,
      conf: conf?.id,
    }),
  },
];
