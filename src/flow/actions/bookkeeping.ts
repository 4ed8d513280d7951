/** The actions that leave the packet's bytes and its way alone. */
import { Flag, TAGS } from '../../memory/packet.js';
import { defineAction, optional, uint } from './definition.js';

const MASK = optional({ ...uint(32), default: 0xffffffff });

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
  defineAction({
    name: 'flag',
    about: 'Flags the packet for the application',
    parameters: {},
    plan: (p) => p.step({ do: 'flag', flag: Flag.flagged }),
  }),
  defineAction({
    name: 'set_meta',
    about: 'Sets the masked bits of a value, for later rules and for the application',
    parameters: { data: uint(32), mask: MASK },
    plan: (p) =>
      p.step({
        do: 'setMasked',
        place: { in: 'metadata', member: 'meta', shift: 0 },
        value: p.integer('data'),
        mask: p.integer('mask'),
      }),
  }),
  defineAction({
    name: 'set_tag',
    about: `Sets the masked bits of one of ${TAGS} values, for later rules`,
    parameters: { data: uint(32), index: optional(uint(Math.log2(TAGS))), mask: MASK },
    variant: ({ index = 0 }) => `${index}`,
    plan(p, { index = 0 }) {
      p.settings({ index });
      p.step({
        do: 'setMasked',
        place: { in: 'metadata', member: 'tag', index, shift: 0 },
        value: p.integer('data'),
        mask: p.integer('mask'),
      });
    },
  }),
] as const;
