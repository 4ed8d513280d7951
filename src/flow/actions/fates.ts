/** The actions that say where a packet goes. */

import { ValueError } from '../../protocol/values.js';
import type { AnyAction } from '../scope.js';
import { buffer, defineAction, idOf, optional, PORT, QUEUE, uint } from './definition.js';

function lacksKernelPort(port: number): never {
  throw new ValueError(
    `needs a TAP device to the kernel, and port ${port} has none: add kernel=NAME to it, or host to an interface`,
  );
}

export const FATE_ACTIONS = [
  defineAction({
    name: 'drop',
    about: 'Drops the packet',
    parameters: {},
    plan: (p) => p.fate({ do: 'drop' }),
  }),
  defineAction({
    name: 'jump',
    about: 'Goes on to another group',
    parameters: { group: uint(32) },
    plan: (p) => p.fate({ do: 'jump', group: p.reference('group', 'group') }),
  }),
  defineAction({
    name: 'jump_to_table_index',
    about: 'Goes on to one rule of a table whose rules are placed by index',
    parameters: { table: idOf('table'), index: uint(32) },
    plan: (p) => p.fate({ do: 'jump', group: p.reference('table', 'table'), index: p.integer('index') }),
  }),
  defineAction({
    name: 'queue',
    about: 'Puts the packet in an Rx queue of the port that received it',
    parameters: { index: QUEUE },
    plan(p) {
      if (p.direction === 'egress') p.refuse('chooses an Rx queue, so an egress rule cannot use it');
      p.fate({ do: 'queue', index: p.integer('index') });
    },
  }),
  defineAction({
    name: 'port_id',
    about: 'Sends the packet from a port, or with `original` from the port that received it',
    parameters: { original: optional(uint(1)), id: optional(PORT) },
    variant: ({ original, id }) => (original ? (id ? 'both' : 'original') : ''),
    plan(p, { original, id }) {
      if (original && id) p.refuse('takes either an id or "original 1", not both');
      p.settings({ original: original || undefined });
      p.fate({ do: 'send', port: original ? undefined : p.integer('id') });
    },
  }),
  defineAction({
    name: 'represented_port',
    about: 'Sends the packet from a port',
    parameters: { ethdev_port_id: PORT },
    plan: (p) => p.fate({ do: 'send', port: p.integer('ethdev_port_id') }),
  }),
  defineAction({
    name: 'port_representor',
    about: 'Hands the packet to the ingress rules of a port',
    parameters: { port_id: PORT },
    plan(p) {
      if (p.direction === 'egress') p.refuse('leads to ingress rules, so an egress rule cannot use it');
      p.fate({ do: 'receive', port: p.integer('port_id') });
    },
  }),
  defineAction({
    name: 'pf',
    about: 'Hands the packet to the ingress rules of the port that the rule was created on',
    parameters: {},
    plan(p) {
      if (p.direction === 'egress') p.refuse('leads to ingress rules, so an egress rule cannot use it');
      p.fate({ do: 'receive', port: p.integer('port', (_, { port }) => port) });
    },
  }),
  defineAction({
    name: 'send_to_kernel',
    about: "Gives the packet to the kernel, by the `host` or `kernel=` option of the rule's port",
    parameters: {},
    plan(p) {
      const port = p.integer('port', (_, scope) => scope.kernelPort() ?? lacksKernelPort(scope.port));
      p.fate({ do: 'send', port });
    },
  }),
  defineAction({
    name: 'passthru',
    about: "Lets the group's later rules see the packet. The rule's own fates get copies",
    parameters: {},
    plan: (p) => p.step({ do: 'passthru' }),
  }),
  defineAction({
    name: 'sample',
    about: 'Runs other actions on a copy of one packet in `ratio`. With 1 it is a mirror',
    parameters: {
      ratio: uint(32),
      actions: buffer<readonly AnyAction[]>('actions', 'sample_actions', true),
    },
    variant({ ratio, actions }, scope) {
      if (ratio === 0) throw new ValueError('takes a ratio of 1 or more');
      if (!Array.isArray(actions) || actions.length === 0)
        throw new ValueError(
          'has no actions for its copy: its buffer is empty, so "set sample_actions" must come first',
        );
      if (actions.some((inner) => inner?.action === 'sample')) throw new ValueError('cannot sample its own copy');
      return `(${scope.signature(actions)})`;
    },
    plan: (p) =>
      p.step({ do: 'sample', ratio: p.integer('ratio'), counter: p.reference('tally'), ...p.forCopy('actions') }),
  }),
] as const;
