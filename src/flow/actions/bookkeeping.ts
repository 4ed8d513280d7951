/** The actions that leave the packet's bytes and its way alone. */
import { defineAction, optional, uint } from './definition.js';

export const BOOKKEEPING_ACTIONS = [
  defineAction({ name: 'void', about: 'Nothing', parameters: {}, plan() {} }),
  defineAction({
    name: 'count',
    about: 'Counts packets and bytes. Several counts in one rule need different identifiers',
    parameters: { identifier: optional(uint(32)) },
    plan: (p) => p.step({ do: 'count', counter: p.reference('counter') }),
  }),
  defineAction({
    name: 'mark',
    about: 'Attaches an id, for later rules and for the application',
    parameters: { id: uint(32) },
    plan: (p) => p.step({ do: 'mark', id: p.integer('id') }),
  }),
] as const;
