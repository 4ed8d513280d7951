/** The actions that add and remove tunnel headers. */
import { ANY_IP, ETHERNET, layer } from '../../protocol/catalogue.js';
import { udp } from '../../protocol/headers/transport.js';
import { vxlan } from '../../protocol/headers/vxlan.js';
import { type BuiltHeaders, buildHeaders } from '../header-builder.js';
import { defineAction } from './definition.js';

/** A UDP source port of 0 asks for the inner flow's hash. */
function entropyAt({ bytes, headers }: BuiltHeaders): number | undefined {
  return headers.find(({ header, at }) => header === udp && bytes[at] === 0 && bytes[at + 1] === 0)?.at;
}

const namesOf = ({ headers }: BuiltHeaders): string => headers.map(({ header }) => header.name).join(' / ');

export const TUNNEL_ACTIONS = [
  defineAction({
    name: 'vxlan_encap',
    about: 'Wraps the frame in VXLAN',
    parameters: { definition: { format: 'headers', buffer: 'vxlan' } },
    variant({ definition }) {
      const built = buildHeaders(definition);
      return `${namesOf(built)} ${entropyAt(built)}`;
    },
    plan(p, { definition }) {
      const built = buildHeaders(definition);
      if (!/^eth( \/ vlan)* \/ ipv[46] \/ udp \/ vxlan$/.test(namesOf(built))) {
        p.refuse(`needs eth, any vlan tags, ipv4 or ipv6, udp and vxlan, not ${namesOf(built) || 'nothing'}`);
      }
      const size = built.bytes.length;
      const bytes = p.custom(size, (action, data, at) => data.set(buildHeaders(action.definition).bytes, at));
      p.step({ do: 'encapsulate', bytes, size, headers: built.headers, entropyAt: entropyAt(built) });
    },
  }),
  defineAction({
    name: 'vxlan_decap',
    about: 'Removes the outer headers up to and including VXLAN',
    parameters: {},
    plan(p) {
      p.requires('vxlan');
      p.step({ do: 'decapsulate', layers: [ETHERNET, ANY_IP, layer(udp), { headers: [vxlan], anySelector: true }] });
    },
  }),
] as const;
