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
    name: 'age',
    about: 'Reports the rule once it has had no hit for `timeout` seconds. The rule goes on working',
    parameters: { timeout: uint(24) },
    plan: (p) => p.step({ do: 'age', timer: p.reference('timer', 'timeout') }),
  }),
  defineAction({
    name: 'age_update',
    about: 'Updates an indirect `age`: a new `timeout`, where 0 stops ageing, and with `touch` a hit',
    parameters: { timeout: { ...optional(uint(24)), unset: true }, touch: optional(uint(1)) },
    plan: (p) => p.refuse('only updates an indirect age action'),
  }),
  defineAction({
    name: 'mark',
    about: 'Attaches an id, for later rules and for the application',
    parameters: { id: uint(32) },
    plan: (p) => p.step({ do: 'mark', id: p.integer('id') }),
  }),
] as const;
