/** The actions that colour packets, and act on the colour. */

import { COLORS, Flag } from '../../memory/packet.js';
import type { Step } from '../shape/steps.js';
import { defineAction, idOf, optional, uint, word } from './definition.js';

const setColor = (value: number): Step => ({
  do: 'setMasked',
  place: { in: 'metadata', member: 'color', shift: 0 },
  value,
});

const markParameters = {
  mtr_profile: uint(32),
  mtr_policy: { ...optional(idOf('policy')), unset: true },
  mtr_color_mode: optional(uint(1)),
  mtr_state: optional({ ...uint(1), default: 1 }),
} as const;

export const METER_ACTIONS = [
  defineAction({
    name: 'meter',
    about: "Colours the packet with one of the port's meters, and runs its policy's actions for that colour",
    parameters: { mtr_id: idOf('meter') },
    variant: ({ mtr_id }, scope): string => scope.policyOfMeter(mtr_id).signature,
    plan: (p): void =>
      p.step({
        do: 'meter',
        meter: p.reference('meter', 'mtr_id'),
        hasTables: true,
        policy: p.forColors(({ mtr_id }, scope) => scope.policyOfMeter(mtr_id)),
      }),
  }),
  defineAction({
    name: 'meter_mark',
    about:
      'Colours the packet with a meter of its own, which is colour-aware with `mtr_color_mode 1` and disabled with `mtr_state 0`',
    parameters: markParameters,
    variant: ({ mtr_policy }, scope): string => (mtr_policy === undefined ? '' : scope.policy(mtr_policy).signature),
    plan(p, action) {
      // The control thread finds the settings in the two bytes after the slot.
      const meter = p.reference('ownMeter', 'mtr_profile');
      p.bytes('mtr_color_mode');
      p.bytes('mtr_state');
      const hasPolicy = action.mtr_policy !== undefined;
      if (hasPolicy) p.reference('policy', 'mtr_policy');
      p.step({
        do: 'meter',
        meter,
        policy: hasPolicy ? p.forColors(({ mtr_policy = 0 }, scope) => scope.policy(mtr_policy)) : [],
      });
    },
  }),
  defineAction({
    name: 'meter_mark_conf',
    about: "Gives a colour-aware `meter_mark` its input colour, as an indirect list's `conf`",
    parameters: { mtr_update_init_color: word(COLORS) },
    plan: (p) => p.step(setColor(p.integer('mtr_update_init_color'))),
  }),
  defineAction({
    name: 'color',
    about: 'Colours the packet',
    parameters: { type: word(COLORS) },
    plan: (p) => p.step(setColor(p.integer('type'))),
  }),
  defineAction({
    name: 'skip_cman',
    about: "Exempts the packet from its leaf's depth and WRED",
    parameters: {},
    plan: (p) => p.step({ do: 'flag', flag: Flag.skipsCongestion }),
  }),
] as const;
