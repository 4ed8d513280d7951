import { BOOKKEEPING_ACTIONS } from './bookkeeping.js';
import type { ActionDefinition, ArgumentsOf } from './definition.js';
import { FATE_ACTIONS } from './fates.js';
import { INDIRECT_ACTIONS } from './indirect.js';
import { REWRITE_ACTIONS } from './rewrites.js';
import { TUNNEL_ACTIONS } from './tunnels.js';

const DEFINITIONS = [
  ...FATE_ACTIONS,
  ...BOOKKEEPING_ACTIONS,
  ...REWRITE_ACTIONS,
  ...TUNNEL_ACTIONS,
  ...INDIRECT_ACTIONS,
] as const;

export const ACTIONS: ReadonlyMap<string, ActionDefinition> = new Map(
  DEFINITIONS.map((definition) => [definition.name, definition as unknown as ActionDefinition]),
);

type ActionOf<D> = D extends ActionDefinition<infer Name, infer Ps> ? { action: Name } & ArgumentsOf<Ps> : never;

/** One action of a rule, such as `{ action: 'queue', index: 3 }`. */
export type Action = ActionOf<(typeof DEFINITIONS)[number]>;

/** An action of which some fields may be left out, as in an action template and in the rules that are made from it. */
export type PartialAction = Action extends infer A
  ? A extends Action
    ? Pick<A, 'action'> & Partial<A>
    : never
  : never;
