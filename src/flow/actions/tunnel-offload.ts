/** What the attributes `tunnel_set` and `tunnel_match` put before a rule's own actions. Rules cannot name them. */
import { headerNamed, layer } from '../../protocol/catalogue.js';
import { type ActionDefinition, defineAction, uint } from './definition.js';

export const TUNNEL_OFFLOAD_ACTIONS = [
  defineAction({
    name: 'tunnel_set',
    about: '',
    parameters: { id: uint(32) },
    plan: (p) =>
      p.step({
        do: 'setMasked',
        place: { in: 'metadata', member: 'tunnel', shift: 0 },
        value: p.reference('tunnel', 'id'),
      }),
  }),
  defineAction({
    name: 'tunnel_match',
    about: '',
    parameters: { id: uint(32) },
    variant: ({ id }, scope) => scope.tunnel(id),
    plan(p, { id }) {
      p.reference('tunnel', 'id');
      p.step({ do: 'decapsulate', layers: p.outermost(layer(headerNamed(p.scope.tunnel(id)))) });
    },
  }),
] as unknown as ActionDefinition[];
