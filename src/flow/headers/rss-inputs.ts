/** Which bits of which packets each RSS type hashes. */
import { RSS_INPUT_SIZE } from '../../memory/action-state.js';
import {
  ANY_IP,
  ANY_WRAPPERS,
  ETHERNET,
  headerNamed,
  type Layer,
  layer,
  PORTS_SIZE,
} from '../../protocol/catalogue.js';
import { bits, type StoredField } from '../../protocol/header.js';
import { eth, vlan } from '../../protocol/headers/ethernet.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { sctp, tcp, udp } from '../../protocol/headers/transport.js';
import { ValueError } from '../../protocol/values.js';
import type { HashChoice, HashInput } from '../shape/steps.js';
import { pathAtLevel } from './field-ids.js';

/** From the Intel 82599 datasheet, and the default of most cards. */
export const DEFAULT_RSS_KEY = '6d5a56da255b0ec24167253d43a38fb0d0ca2bcbae7b30b477cb2da38030f20c6a42b73bbeac01fa';

/** The headers above IP that a type names, and the field that tells its flows apart. */
const IDENTIFIERS = {
  esp: [['esp'], 'spi', 'also over udp'],
  ah: [['ah'], 'spi', 'also over udp'],
  l2tpv3: [['l2tpv3oip'], 'session_id'],
  l2tpv2: [['udp', 'l2tpv2'], 'session_id'],
  pfcp: [['udp', 'pfcp'], 'seid'],
  gtpu: [['udp', 'gtpu'], 'teid'],
  vxlan: [['udp', 'vxlan'], 'vni'],
  geneve: [['udp', 'geneve'], 'vni'],
  nvgre: [['nvgre'], 'tni'],
  ecpri: [['udp', 'ecpri'], 'pc_id'],
  'ib-bth': [['udp', 'ib_bth'], 'dst_qp'],
} as const;

const OVER_ETHERNET = { pppoe: ['pppoes', 'seid'], mpls: ['mpls', 'label'], ecpri: ['ecpri', 'pc_id'] } as const;
const PREFIXES = [96, 64, 56, 48, 40, 32] as const;

const GROUPS = {
  all: [
    'eth',
    'vlan',
    'ip',
    'tcp',
    'udp',
    'sctp',
    'l2-payload',
    'l2tpv3',
    'esp',
    'ah',
    'pfcp',
    'gtpu',
    'ecpri',
    'mpls',
    'l2tpv2',
  ],
  ip: ['ipv4', 'ipv6'],
  tcp: ['ipv4-tcp', 'ipv6-tcp'],
  udp: ['ipv4-udp', 'ipv6-udp'],
  sctp: ['ipv4-sctp', 'ipv6-sctp'],
  tunnel: ['vxlan', 'geneve', 'nvgre'],
  vlan: ['s-vlan', 'c-vlan'],
  'ipv6-ex': ['ipv6'],
  'ipv6-tcp-ex': ['ipv6-tcp'],
  'ipv6-udp-ex': ['ipv6-udp'],
} as const;

const perFamily = <const Suffix extends string>(...suffixes: Suffix[]) =>
  suffixes.flatMap((suffix) => [`ipv4${suffix}`, `ipv6${suffix}`] as const);
const MODIFIERS = [
  ...(['l2', 'l3', 'l4'] as const).flatMap((level) => [`${level}-src-only`, `${level}-dst-only`] as const),
  ...PREFIXES.map((length) => `l3-pre${length}` as const),
];

export const RSS_TYPES = [
  'none',
  ...(Object.keys(GROUPS) as (keyof typeof GROUPS)[]),
  ...perFamily('', '-frag', '-tcp', '-udp', '-sctp', '-other'),
  ...(Object.keys(IDENTIFIERS) as (keyof typeof IDENTIFIERS)[]),
  ...([
    'eth',
    's-vlan',
    'c-vlan',
    'pppoe',
    'mpls',
    'l2-payload',
    'port',
    'ipv4-chksum',
    'l4-chksum',
    'ipv6-flow-label',
  ] as const),
  ...MODIFIERS,
] as const;

export type RssType = (typeof RSS_TYPES)[number];

function expand(types: readonly string[]): Set<string> {
  const expanded = (type: string): string[] =>
    type in GROUPS ? GROUPS[type as keyof typeof GROUPS].flatMap(expanded) : [type];
  if (!types.every((type) => MODIFIERS.includes(type as never))) return new Set(types.flatMap(expanded));
  const levels = types.map((type) => type.slice(0, 2));
  const implied = levels.includes('l4')
    ? ['ip', 'tcp', 'udp', 'sctp']
    : levels.includes('l2') && !levels.includes('l3')
      ? ['eth']
      : ['ip'];
  return expand([...types, ...implied]);
}

const fieldOf = (header: string, name: string): StoredField => headerNamed(header).fields[name] as StoredField;

class Chooser {
  constructor(
    private readonly types: ReadonlySet<string>,
    /** The layers before the IP header, and those up to the Ethernet header. */
    private readonly base: readonly Layer[],
    private readonly link: readonly Layer[],
  ) {}

  /** From the most specific to the least. */
  choices(): HashChoice[] {
    return [...this.identified(), ...[ipv4, ipv6].flatMap((ip) => this.ofFamily(ip)), ...this.ofLink()];
  }

  /** Of each family for which some type asks. */
  anyAddresses(): HashInput[] {
    return [ipv4, ipv6]
      .filter(({ name }) => [...this.types].some((type) => type.startsWith(name)))
      .map((ip) => this.addresses(ip));
  }

  /** Asking for only the source and only the destination is asking for both. */
  private sides(level: string, layers: readonly Layer[], [src, dst]: HashInput['bits']): HashInput {
    const [srcOnly, dstOnly] = ['src', 'dst'].map((side) => this.types.has(`${level}-${side}-only`));
    return { layers, bits: srcOnly === dstOnly ? [src, dst] : [srcOnly ? src : dst] };
  }

  private addresses(ip: typeof ipv4 | typeof ipv6): HashInput {
    const width = (ip === ipv6 && PREFIXES.find((length) => this.types.has(`l3-pre${length}`))) || ip.fields.src.width;
    return this.sides(
      'l3',
      [...this.base, layer(ip)],
      [bits(ip.fields.src.offset, width), bits(ip.fields.dst.offset, width)],
    );
  }

  private identified(): HashChoice[] {
    return Object.entries(IDENTIFIERS).flatMap(([type, [names, field, overUdp]]) =>
      (this.types.has(type) ? (overUdp ? [names, ['udp', ...names]] : [names]) : []).map((path) => {
        const needs = [
          ...this.base,
          ANY_IP,
          ...path.map((name, n) => ({ ...layer(headerNamed(name)), unfragmented: n === 0 || undefined })),
        ];
        return {
          needs,
          inputs: [...this.anyAddresses(), { layers: needs, bits: [fieldOf(path[path.length - 1], field)] }],
        };
      }),
    );
  }

  private ofFamily(ip: typeof ipv4 | typeof ipv6): HashChoice[] {
    const has = (suffix: string): boolean => this.types.has(ip.name + suffix);
    const needs = [...this.base, layer(ip)];
    const [addresses, extras]: [HashInput, HashInput[]] = [this.addresses(ip), []];
    if (has('-flow-label')) extras.push({ layers: needs, bits: [ipv6.fields.flow] });
    if (has('-chksum')) extras.push({ layers: needs, bits: [bits(80, 16)] });
    const reach = this.types.has('l4-chksum') ? undefined : PORTS_SIZE;
    const above = (...headers: Layer['headers']): Layer[] => [...needs, { headers, unfragmented: true, reach }];

    const transports = [tcp, udp, sctp].flatMap((header): HashChoice[] => {
      const layers = above(header);
      const checksum = this.types.has('l4-chksum')
        ? [{ layers, bits: [header.checksum ? bits(header.checksum.at * 8, 16) : sctp.fields.cksum] }]
        : [];
      const ports = has(`-${header.name}`)
        ? [addresses, this.sides('l4', layers, [header.fields.src, header.fields.dst])]
        : has('')
          ? [addresses]
          : [];
      return has(`-${header.name}`) || checksum.length > 0
        ? [{ needs: layers, inputs: [...ports, ...extras, ...checksum] }]
        : [];
    });
    const inputs = [addresses, ...extras];
    return [
      ...transports,
      ...(has('') ? [{ needs, inputs }] : []),
      ...(has('-frag') && !has('') ? [{ needs, fragment: true, inputs }] : []),
      ...(has('-other') && !has('') ? [{ needs, fragment: false, lacks: above(tcp, udp, sctp), inputs }] : []),
      ...(extras.length > 0 && !has('') ? [{ needs, inputs: extras }] : []),
    ];
  }

  private ofLink(): HashChoice[] {
    const { types, link } = this;
    const macs = this.sides('l2', link, [eth.fields.src, eth.fields.dst]);
    const tags = (count: number): Layer[] => [...link, ...Array(count).fill(layer(vlan))];
    const vid = (count: number): HashInput => ({ layers: tags(count), bits: [vlan.fields.vid] });
    const always = types.has('eth') ? [macs] : [];
    const ids = Object.entries(OVER_ETHERNET)
      .filter(([type]) => types.has(type))
      .map(([, [header, field]]) => ({
        layers: [...link, layer(headerNamed(header))],
        bits: [fieldOf(header, field)],
      }));
    // Of two tags the first is the service's and the second the customer's. One alone is either.
    const [service, customer] = [types.has('s-vlan'), types.has('c-vlan')];
    return [
      ...ids.map((id) => ({ needs: id.layers, inputs: [...always, id] })),
      ...(customer ? [{ needs: tags(2), inputs: [...always, ...(service ? [vid(1)] : []), vid(2)] }] : []),
      ...(service || customer ? [{ needs: tags(1), inputs: [...always, vid(1)] }] : []),
      ...(types.has('eth') ? [{ needs: link, inputs: always }] : []),
      ...(types.has('l2-payload')
        ? [{ needs: link, lacks: [...link, ANY_IP], inputs: [macs, { layers: link, bits: [eth.fields.type] }] }]
        : []),
    ];
  }
}

/**
 * `outerIp` is the way to the outermost IP header, if the pattern shows it. A packet that is in no tunnel is hashed at the
 * level that it has.
 */
export function hashChoices(
  given: readonly RssType[],
  level: number,
  outerIp: readonly Layer[] = [ETHERNET, ANY_WRAPPERS, ANY_IP],
  pattern: readonly Layer[] = [],
): HashChoice[] {
  const types = expand(given);
  if (types.has('none') && types.size > 1) throw new ValueError('cannot have the type none beside others');
  const outer = new Chooser(types, outerIp.slice(0, -1), [ETHERNET]);
  const flex = pattern.flatMap(({ headers: [{ hashed = [] }] }, n): HashChoice[] => {
    const needs = pattern.slice(0, n + 1);
    if (hashed.reduce((sum, { width }) => sum + Math.ceil(width / 8), 32) > RSS_INPUT_SIZE)
      throw new ValueError(`hashes at most ${RSS_INPUT_SIZE - 32} bytes of a flex item`);
    return hashed.length > 0
      ? [{ needs, inputs: [...outer.anyAddresses(), ...hashed.map((field) => ({ layers: needs, bits: [field] }))] }]
      : [];
  });
  const inner = Array.from({ length: Math.max(0, level - 1) }, (_, n) => {
    const link = pathAtLevel(ETHERNET, level - n).flatMap((each) => (each === ANY_IP ? [ANY_WRAPPERS, each] : each));
    const tunnel = link.slice(0, -1);
    return [...new Chooser(types, [...tunnel, ANY_WRAPPERS], link).choices(), { needs: tunnel, inputs: [] }];
  });
  return [...flex, ...inner.flat(), ...outer.choices()];
}
