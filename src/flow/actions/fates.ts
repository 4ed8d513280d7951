/** The actions that say where a packet goes. */
import { defineAction, optional, PORT, QUEUE, uint } from './definition.js';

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
    parameters: { table: uint(32), index: uint(32) },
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
] as const;
