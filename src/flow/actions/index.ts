import { BOOKKEEPING_ACTIONS } from './bookkeeping.js';
import type { ActionDefinition, ArgumentsOf } from './definition.js';
import { FATE_ACTIONS } from './fates.js';
import { REWRITE_ACTIONS } from './rewrites.js';
import { TUNNEL_ACTIONS } from './tunnels.js';

const DEFINITIONS = [...FATE_ACTIONS, ...BOOKKEEPING_ACTIONS, ...REWRITE_ACTIONS, ...TUNNEL_ACTIONS] as const;

export const ACTIONS: ReadonlyMap<string, ActionDefinition> = new Map(
  DEFINITIONS.map((definition) => [definition.name, definition as unknown as ActionDefinition]),
);

type ActionOf<D> = D extends ActionDefinition<infer Name, infer Ps> ? { action: Name } & ArgumentsOf<Ps> : never;

/** One action of a rule, such as `{ action: 'queue', index: 3 }`. */
export type Action = ActionOf<(typeof DEFINITIONS)[number]>;
