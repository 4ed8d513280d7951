/** The actions that add and remove headers. */

import { ETHERNET, type Layer, layer, selectors } from '../../protocol/catalogue.js';
import { eth, vlan } from '../../protocol/headers/ethernet.js';
import { nvgre } from '../../protocol/headers/gre.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { udp } from '../../protocol/headers/transport.js';
import { vxlan } from '../../protocol/headers/vxlan.js';
import { getBits, ValueError } from '../../protocol/values.js';
import { type BuiltHeaders, buildHeaders, MAX_ENCAPSULATION } from '../headers/builder.js';
import { describeHeaders, describeLengths, type HeaderLayout, layoutOf } from '../headers/reader.js';
import type { Item } from '../items/index.js';
import type { Encapsulation } from '../shape/steps.js';
import {
  type ActionDefinition,
  type BufferParameter,
  buffer,
  defineAction,
  optional,
  type Planner,
  uint,
} from './definition.js';

type Headers = { definition: BufferParameter<readonly Item[]> };

const IP = `eth( vlan)* ipv[46]`;
const FORMS = {
  vxlan: [`${IP} udp vxlan`, 'eth, any vlan tags, ipv4 or ipv6, udp and vxlan'],
  nvgre: [`${IP} nvgre`, 'eth, any vlan tags, ipv4 or ipv6, and nvgre'],
  l2: ['eth( vlan)*', 'eth and any vlan tags'],
  mplsogre: [`${IP} gre( mpls)+`, 'eth, any vlan tags, ipv4 or ipv6, gre and mpls'],
  mplsoudp: [`${IP} udp( mpls)+`, 'eth, any vlan tags, ipv4 or ipv6, udp and mpls'],
  raw: ['.+', 'some headers'],
} as const;

const namesOf = ({ headers }: BuiltHeaders): string => headers.map(({ header }) => header.name).join(' ');

function built(name: string, kind: keyof typeof FORMS, definition: readonly Item[]): BuiltHeaders {
  if (!Array.isArray(definition)) throw new ValueError('takes a definition, which is an array of items');
  const headers = buildHeaders(definition);
  if (definition.length === 0)
    throw new ValueError(`has no headers: its buffer is empty, so "set ${name}" must come first`);
  if (!new RegExp(`^${FORMS[kind][0]}$`).test(namesOf(headers)))
    throw new ValueError(`needs ${FORMS[kind][1]}, not ${namesOf(headers)}`);
  return headers;
}

/** A UDP source port or an NVGRE flow id of 0 asks for the inner flow's hash. */
function shapeOf({ bytes, headers }: BuiltHeaders): Omit<Encapsulation, 'do' | 'bytes'> {
  const port = headers.find(({ header, at }) => header === udp && bytes[at] === 0 && bytes[at + 1] === 0);
  const flowId = headers.find(({ header, at }) => header === nvgre && bytes[at + 7] === 0);
  const entropy = port
    ? ({ at: port.at, field: 'sourcePort' } as const)
    : flowId && ({ at: flowId.at + 7, field: 'flowId' } as const);
  const { header, at } = headers[headers.length - 1];
  const by = header.next?.by;
  const next = typeof by === 'object' && 'offset' in by ? Number(getBits(bytes.subarray(at), by)) : undefined;
  const announces = header !== udp && next === 0;
  const isLink = header === eth || header === vlan;
  const carriesTags = (isLink && announces) || selectors(header, vlan).includes(next ?? 0);
  return { size: bytes.length, headers, entropy, announces, carriesTags };
}

function encapsulation<const Name extends string>(
  name: Name,
  kind: keyof typeof FORMS,
  about: string,
): ActionDefinition<Name, Headers> {
  return {
    name,
    about,
    parameters: { definition: buffer('headers', kind === 'vxlan' || kind === 'nvgre' ? kind : name, kind === 'raw') },
    variant({ definition }) {
      const { headers, ...shape } = shapeOf(built(name, kind, definition));
      return JSON.stringify([headers.map(({ header, at, checksummed }) => [header.name, at, checksummed]), shape]);
    },
    plan(p, { definition }) {
      const shape = shapeOf(built(name, kind, definition));
      const bytes = p.custom('bytes', shape.size, (action) => buildHeaders(action.definition).bytes);
      p.settings({ layout: layoutOf(shape) });
      p.step({ do: 'encapsulate', bytes, ...shape });
    },
    describe: ({ layout, bytes }: { layout: HeaderLayout; bytes: Buffer }) => ({
      definition: describeHeaders(layout, bytes),
    }),
  };
}

/** It removes the definition's headers as the packet has them, options included. */
function decapsulation<const Name extends string>(
  name: Name,
  kind: keyof typeof FORMS,
  about: string,
): ActionDefinition<Name, Headers> {
  return {
    name,
    about,
    parameters: { definition: buffer('headers', name, kind === 'raw') },
    variant({ definition }) {
      const headers = built(name, kind, definition);
      return `${namesOf(headers)} ${headers.bytes.length}`;
    },
    plan(p, { definition }) {
      const { bytes, headers } = built(name, kind, definition);
      if (headers[0].header !== ETHERNET.headers[0])
        p.refuse('removes the outermost headers, so its definition starts with eth');
      const layers = headers.map(
        ({ header }, n): Layer => ({ headers: [header], anySelector: headers[n - 1]?.header === udp || undefined }),
      );
      p.settings({ definition: describeLengths(layoutOf({ headers }), Buffer.from(bytes)) });
      const known = kind.startsWith('mpls') ? p.known(['mpls']) : undefined;
      p.step({ do: 'decapsulate', layers: known ?? layers, otherwise: kind === 'raw' ? bytes.length : undefined });
    },
  };
}

function tunnelEnd(p: Planner<Record<never, never>>, tunnel: Layer): void {
  const [header] = tunnel.headers;
  p.requires(header.name);
  const layers = p.outermost(tunnel);
  p.step({ do: 'decapsulate', layers: header === vxlan ? layers.with(-1, { ...tunnel, anySelector: true }) : layers });
}

function etherType(what: string, allowed: readonly number[]): (action: { ethertype: number }) => number {
  return ({ ethertype }) => {
    if (allowed.includes(ethertype)) return ethertype;
    throw new ValueError(
      `takes the ethertype of ${what}: ${allowed.map((type) => `0x${type.toString(16)}`).join(' or ')}`,
    );
  };
}

export interface Ipv6Extension {
  /** 0, 43 or 60. */
  type: number;
  /** For a push, the whole header. Its first byte is filled in. */
  data?: Uint8Array;
}

function extension(name: string, given: Ipv6Extension | undefined, needsData: boolean): Required<Ipv6Extension> {
  if (given?.type === undefined)
    throw new ValueError(`has no header: its buffer is empty, so "set ${name}" must come first`);
  const { type, data = new Uint8Array(0) } = given;
  if (![0, 43, 60].includes(type)) throw new ValueError(`takes a header of type 0, 43 or 60, not ${type}`);
  if (needsData && (data.length !== 8 + 8 * data[1] || data.length > MAX_ENCAPSULATION)) {
    throw new ValueError(`needs a header of at most ${MAX_ENCAPSULATION} bytes whose second byte gives its length`);
  }
  return { type, data };
}

const RAW_ENCAP = encapsulation(
  'raw_encap',
  'raw',
  'Adds any headers, with their lengths and checksums filled in. `size`, if given, must be theirs',
);

export const TUNNEL_ACTIONS = [
  encapsulation('vxlan_encap', 'vxlan', 'Wraps the frame in VXLAN'),
  defineAction({
    name: 'vxlan_decap',
    about: 'Removes the outer headers up to and including VXLAN',
    parameters: {},
    plan: (p) => tunnelEnd(p, layer(vxlan)),
  }),
  encapsulation('nvgre_encap', 'nvgre', 'Wraps the frame in NVGRE'),
  defineAction({
    name: 'nvgre_decap',
    about: 'Removes the outer headers up to and including NVGRE',
    parameters: {},
    plan: (p) => tunnelEnd(p, layer(nvgre)),
  }),
  encapsulation('l2_encap', 'l2', 'Adds an Ethernet header'),
  decapsulation('l2_decap', 'l2', 'Removes the Ethernet header'),
  encapsulation('mplsogre_encap', 'mplsogre', 'Wraps the packet in MPLS over GRE'),
  decapsulation('mplsogre_decap', 'mplsogre', 'Removes the outer headers of MPLS over GRE'),
  encapsulation('mplsoudp_encap', 'mplsoudp', 'Wraps the packet in MPLS over UDP'),
  decapsulation('mplsoudp_decap', 'mplsoudp', 'Removes the outer headers of MPLS over UDP'),
  defineAction({
    ...RAW_ENCAP,
    parameters: { ...RAW_ENCAP.parameters, size: optional(uint(32)) },
    variant(action, scope) {
      const { length } = built('raw_encap', 'raw', action.definition).bytes;
      if (action.size && action.size !== length)
        throw new ValueError(`has a size of ${action.size}, but its headers take ${length} bytes`);
      return RAW_ENCAP.variant?.(action, scope) ?? '';
    },
    plan: (p, action) => RAW_ENCAP.plan(p as never, action),
  }),
  decapsulation(
    'raw_decap',
    'raw',
    'Removes any outer headers. From a packet that has others, it removes as many bytes',
  ),
  defineAction({
    name: 'of_push_vlan',
    about: 'Adds an outermost tag: a copy of the one that was there, or else 0',
    parameters: { ethertype: uint(16) },
    plan: (p) =>
      p.step({ do: 'pushVlan', etherType: p.integer('ethertype', etherType('a tag', [0x8100, 0x88a8, 0x9100])) }),
  }),
  defineAction({
    name: 'of_pop_vlan',
    about: 'Removes the outermost tag',
    parameters: {},
    plan: (p) => p.step({ do: 'popVlan' }),
  }),
  defineAction({
    name: 'of_push_mpls',
    about: "Adds a label after any tags: a copy of the top one, or else 0 with the IP header's TTL",
    parameters: { ethertype: uint(16) },
    plan: (p) => p.step({ do: 'pushLabel', etherType: p.integer('ethertype', etherType('MPLS', [0x8847, 0x8848])) }),
  }),
  defineAction({
    name: 'of_pop_mpls',
    about: 'Removes the top label, and says what follows',
    parameters: { ethertype: uint(16) },
    plan: (p) => p.step({ do: 'popLabel', etherType: p.integer('ethertype') }),
  }),
  defineAction({
    name: 'ipv6_ext_push',
    about: 'Adds an extension header, after the IPv6 header and its hop-by-hop options',
    parameters: { header: buffer<Ipv6Extension>('extension', 'ipv6_ext_push', true) },
    variant: ({ header }) => `${extension('ipv6_ext_push', header, true).type} ${header.data?.length}`,
    plan(p, { header }) {
      const { type, data } = extension('ipv6_ext_push', header, true);
      const bytes = p.custom('data', data.length, (action) => action.header.data ?? []);
      p.settings({ type });
      p.step({ do: 'pushExtension', layers: [ETHERNET, layer(ipv6)], type, bytes, size: data.length });
    },
    describe: (header) => ({ header }),
  }),
  defineAction({
    name: 'ipv6_ext_remove',
    about: 'Removes the first extension header of a type',
    parameters: { header: buffer<Ipv6Extension>('extension', 'ipv6_ext_remove', true) },
    plan(p) {
      p.step({
        do: 'removeExtension',
        layers: [ETHERNET, layer(ipv6)],
        type: p.integer('type', ({ header }) => extension('ipv6_ext_remove', header, false).type),
      });
    },
    describe: (header) => ({ header }),
  }),
  defineAction({
    name: 'nat64',
    about:
      'Translates IPv6 to IPv4 (type 0), keeping the low 32 bits of the addresses, or IPv4 to IPv6 (type 1), under 64:ff9b::/96',
    parameters: { type: uint(1) },
    variant: ({ type }) => `${type}`,
    plan(p, { type }) {
      p.settings({ type });
      p.step({ do: 'translate', to: type ? 6 : 4 });
    },
  }),
] as const;
