/** The actions that change a field of the outermost headers. */
import { ANY_IP, ETHERNET, type Layer, layer, WITH_PORTS } from '../../protocol/catalogue.js';
import { type Format, integer, type StoredField } from '../../protocol/header.js';
import { eth, vlan } from '../../protocol/headers/ethernet.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { tcp, udp } from '../../protocol/headers/transport.js';
import { type ActionDefinition, defineAction, type ScalarParameter, uint } from './definition.js';

type Setter<Name extends string, Key extends string, F extends Format> = ActionDefinition<
  Name,
  Record<Key, ScalarParameter<F>>
>;

function editor<const Name extends string, const Key extends string, F extends Format>(
  [name, parameter]: [Name, Key],
  target: Layer,
  field: StoredField<F>,
  about: string,
  op: 'set' | 'add' | 'sub' = 'set',
): Setter<Name, Key, F> {
  const definition: ActionDefinition = {
    name,
    about,
    parameters: { [parameter]: { format: field.format, width: field.width } },
    plan(p) {
      // OpenFlow's actions on a tag do nothing to a packet that has none.
      if (target !== ETHERNET && target.headers[0] !== vlan) p.requires(...target.headers.map((header) => header.name));
      const [layers, bits] = [p.outermost(target), { offset: field.offset, width: field.width }];
      if (op === 'set' && bits.offset % 8 === 0 && bits.width % 8 === 0)
        p.step({ do: 'write', layers, bits, value: p.bytes(parameter) });
      else
        p.step({
          do: 'modify',
          op,
          target: { in: 'packet', layers, bits },
          source: p.integer(parameter),
          width: bits.width,
        });
    },
  };
  return definition as unknown as Setter<Name, Key, F>;
}

const [SEQUENCE, ACKNOWLEDGEMENT] = [integer(32, 32), integer(64, 32)];

function decrementTtl<const Name extends string>(name: Name): ActionDefinition<Name, Record<never, never>> {
  const about = 'Lowers the outermost TTL or hop limit, and drops the packet if it was 1 or 0';
  return { name, about, parameters: {}, plan: (p) => p.step({ do: 'decrementTtl', layers: p.outermost(ANY_IP) }) };
}

export const REWRITE_ACTIONS = [
  editor(['set_mac_src', 'mac_addr'], ETHERNET, eth.fields.src, 'Sets the outermost source MAC address'),
  editor(['set_mac_dst', 'mac_addr'], ETHERNET, eth.fields.dst, 'Sets the outermost destination MAC address'),
  defineAction({
    name: 'mac_swap',
    about: 'Swaps the outermost MAC addresses',
    parameters: {},
    plan: (p) => p.step({ do: 'swapMacs' }),
  }),
  editor(['of_set_vlan_vid', 'vlan_vid'], layer(vlan), vlan.fields.vid, "Sets the outermost tag's VLAN id"),
  editor(['of_set_vlan_pcp', 'vlan_pcp'], layer(vlan), vlan.fields.pcp, "Sets the outermost tag's priority"),
  editor(['set_ipv4_src', 'ipv4_addr'], layer(ipv4), ipv4.fields.src, 'Sets the outermost IPv4 source address'),
  editor(['set_ipv4_dst', 'ipv4_addr'], layer(ipv4), ipv4.fields.dst, 'Sets the outermost IPv4 destination address'),
  editor(['set_ipv4_dscp', 'dscp_value'], layer(ipv4), integer(8, 6), 'Sets the outermost IPv4 DSCP'),
  editor(['set_ipv6_src', 'ipv6_addr'], layer(ipv6), ipv6.fields.src, 'Sets the outermost IPv6 source address'),
  editor(['set_ipv6_dst', 'ipv6_addr'], layer(ipv6), ipv6.fields.dst, 'Sets the outermost IPv6 destination address'),
  editor(['set_ipv6_dscp', 'dscp_value'], layer(ipv6), integer(4, 6), 'Sets the outermost IPv6 DSCP'),
  decrementTtl('dec_ttl'),
  decrementTtl('of_dec_nw_ttl'),
  defineAction({
    name: 'set_ttl',
    about: 'Sets the outermost TTL or hop limit',
    parameters: { ttl_value: uint(8) },
    plan(p) {
      const [path, value] = [p.outermost(ANY_IP), p.bytes('ttl_value')];
      for (const header of path[path.length - 1].headers) {
        const layers = path.with(-1, { ...path[path.length - 1], headers: [header] });
        p.step({ do: 'write', layers, bits: header.name === ipv4.name ? ipv4.fields.ttl : ipv6.fields.hop, value });
      }
    },
  }),
  editor(['set_tp_src', 'port'], WITH_PORTS, udp.fields.src, 'Sets the outermost TCP, UDP or SCTP source port'),
  editor(['set_tp_dst', 'port'], WITH_PORTS, udp.fields.dst, 'Sets the outermost TCP, UDP or SCTP destination port'),
  editor(['inc_tcp_seq', 'value'], layer(tcp), SEQUENCE, 'Adds to the outermost TCP sequence number', 'add'),
  editor(['dec_tcp_seq', 'value'], layer(tcp), SEQUENCE, 'Subtracts from the outermost TCP sequence number', 'sub'),
  editor(
    ['inc_tcp_ack', 'value'],
    layer(tcp),
    ACKNOWLEDGEMENT,
    'Adds to the outermost TCP acknowledgement number',
    'add',
  ),
  editor(
    ['dec_tcp_ack', 'value'],
    layer(tcp),
    ACKNOWLEDGEMENT,
    'Subtracts from the outermost TCP acknowledgement number',
    'sub',
  ),
] as const;
