/** The actions that change a field of the outermost headers. */
import { ANY_IP, ETHERNET, type Layer, layer, WITH_PORTS } from '../../protocol/catalogue.js';
import type { Format, StoredField } from '../../protocol/header.js';
import { eth } from '../../protocol/headers/ethernet.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { udp } from '../../protocol/headers/transport.js';
import { type ActionDefinition, defineAction, type ScalarParameter } from './definition.js';

function setter<const Name extends string, const Key extends string, F extends Format>(
  name: Name,
  parameter: Key,
  layers: readonly Layer[],
  field: StoredField<F>,
  what: string,
): ActionDefinition<Name, Record<Key, ScalarParameter<F>>> {
  const definition: ActionDefinition = {
    name,
    about: `Sets the outermost ${what}`,
    parameters: { [parameter]: { format: field.format, width: field.width } },
    plan(p) {
      if (layers.length > 1) p.requires(...layers[layers.length - 1].headers.map((header) => header.name));
      p.step({ do: 'write', layers, bits: field, value: p.bytes(parameter) });
    },
  };
  return definition as unknown as ActionDefinition<Name, Record<Key, ScalarParameter<F>>>;
}

const IPV4 = [ETHERNET, layer(ipv4)];
const TRANSPORT = [ETHERNET, ANY_IP, WITH_PORTS];

export const REWRITE_ACTIONS = [
  setter('set_mac_src', 'mac_addr', [ETHERNET], eth.fields.src, 'source MAC address'),
  setter('set_mac_dst', 'mac_addr', [ETHERNET], eth.fields.dst, 'destination MAC address'),
  setter('set_ipv4_src', 'ipv4_addr', IPV4, ipv4.fields.src, 'IPv4 source address'),
  setter('set_ipv4_dst', 'ipv4_addr', IPV4, ipv4.fields.dst, 'IPv4 destination address'),
  setter('set_tp_src', 'port', TRANSPORT, udp.fields.src, 'TCP or UDP source port'),
  setter('set_tp_dst', 'port', TRANSPORT, udp.fields.dst, 'TCP or UDP destination port'),
  defineAction({
    name: 'dec_ttl',
    about: 'Lowers the outermost TTL or hop limit, and drops the packet if it was 1 or 0',
    parameters: {},
    plan: (p) => p.step({ do: 'decrementTtl' }),
  }),
] as const;
