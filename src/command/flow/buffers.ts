/** testpmd's `set` commands, which fill the buffers that later actions and items take their larger values from. */

import { ACTIONS } from '../../flow/actions/index.js';
import { type ConntrackContext, encodeConnection } from '../../flow/actions/stateful.js';
import type { Ipv6Extension } from '../../flow/actions/tunnels.js';
import { buildHeaders } from '../../flow/headers/builder.js';
import { ITEMS, type Item } from '../../flow/items/index.js';
import { allOnes, type ValueType } from '../../protocol/values.js';
import { type Command, command, type Session } from '../session.js';
import { CONNECTION_WORDS, CONTENTS, parseActions } from '../syntax/actions.js';
import { BUFFER_INDEX, DEFAULT_BUFFERS, readBuffer } from '../syntax/buffers.js';
import { parsePattern } from '../syntax/pattern.js';
import { parseInteger, uintType, type Words } from '../syntax/words.js';

type Version = 'ipv4' | 'ipv6';

function address(words: Words, keyword: string, format: Version | 'mac'): number | bigint {
  words.expect(keyword);
  return words.value({ format, width: { ipv4: 32, ipv6: 128, mac: 48 }[format] });
}

function ip(words: Words, version: Version, withTosAndTtl = false): Item {
  const [tos, ttl] = withTosAndTtl ? [words.named('ip-tos', uintType(8)), words.named('ip-ttl', uintType(8))] : [0, 0];
  const [src, dst] = [address(words, 'ip-src', version), address(words, 'ip-dst', version)];
  return version === 'ipv4' ? { item: 'ipv4', tos, ttl, src, dst } : { item: 'ipv6', tc: tos, hop: ttl, src, dst };
}

/** `type` is that of what follows, where no item does. */
function link(words: Words, tagged: boolean, type = 0): Item[] {
  const tag: Item[] = tagged ? [{ item: 'vlan', tci: words.named('vlan-tci', uintType(16)), inner_type: type }] : [];
  return [
    {
      item: 'eth',
      src: address(words, 'eth-src', 'mac'),
      dst: address(words, 'eth-dst', 'mac'),
      type: tagged ? 0 : type,
    },
    ...tag,
  ];
}

const udp = (words: Words): Item => ({
  item: 'udp',
  src: words.named('udp-src', uintType(16)),
  dst: words.named('udp-dst', uintType(16)),
});
const label = (words: Words): Item => ({ item: 'mpls', label: words.named('label', uintType(20)) });
const bare = (...names: (Item['item'] | false)[]): Item[] => names.flatMap((item) => (item ? ({ item } as Item) : []));

function version(words: Words): Version {
  words.expect('ip-version');
  return words.keyword(['ipv4', 'ipv6']);
}

/** The command names the innermost header first. */
function tunnel(words: Words, tagged: boolean, inner: (words: Words) => Item[], withTosAndTtl = false): Item[] {
  const [family, headers] = [version(words), inner(words).reverse()];
  const network = ip(words, family, withTosAndTtl);
  return [...link(words, tagged), network, ...headers];
}

const vxlan = (words: Words): Item[] => [{ item: 'vxlan', vni: words.named('vni', uintType(24)) }, udp(words)];

const HEADER_BUFFERS: Record<string, (words: Words, tagged: boolean) => Item[]> = {
  vxlan: (words, tagged) => tunnel(words, tagged, vxlan),
  nvgre: (words, tagged) => tunnel(words, tagged, () => [{ item: 'nvgre', tni: words.named('tni', uintType(24)) }]),
  l2_encap(words, tagged) {
    const type = version(words) === 'ipv4' ? 0x0800 : 0x86dd;
    return link(words, tagged, type);
  },
  l2_decap: (_, tagged) => bare('eth', tagged && 'vlan'),
  mplsogre_encap: (words, tagged) => tunnel(words, tagged, () => [label(words), { item: 'gre' }]),
  mplsogre_decap: (words, tagged) => bare('eth', tagged && 'vlan', version(words), 'gre', 'mpls'),
  mplsoudp_encap: (words, tagged) => tunnel(words, tagged, () => [label(words), udp(words)]),
  mplsoudp_decap: (words, tagged) => bare('eth', tagged && 'vlan', version(words), 'udp', 'mpls'),
};

function setter(
  name: string,
  about: string,
  read: (words: Words, session: Session) => [buffer: string, value: unknown],
): Command {
  return command(`set ${name}`, about, (words, session) => {
    const [buffer, value] = read(words, session);
    return () => void session.buffers.set(buffer, value);
  });
}

const optionalIndex = (words: Words): number =>
  parseInteger(words.peek ?? '') === undefined ? 0 : words.number(BUFFER_INDEX, 'the index');

/** In testpmd an item without fields has its default mask as its data, so its addresses and ports are all ones. */
function asTestpmdHasIt(item: Item): Item {
  const { header, defaultMask = [], fields } = ITEMS.get(item.item) ?? {};
  if (Object.keys(item).length > 1 || !header?.tuple || !fields) return item;
  return {
    ...item,
    ...Object.fromEntries(defaultMask.map((name) => [name, allOnes((fields[name] as ValueType).width)])),
  };
}

function rawBuffer(name: string): Command {
  return setter(name, `Sets the headers of ${name}`, (words, session) => {
    const [index, items] = [optionalIndex(words), parsePattern(words, session.buffers, 'end_set').map(asTestpmdHasIt)];
    buildHeaders(items);
    return [`${name} ${index}`, items];
  });
}

/** `ipv6_ext type is N / [the header's own item /] end_set`. A routing header gets room for as many segments as are left. */
function extensionBuffer(name: string): Command {
  return setter(name, `Sets the header of ${name}`, (words, session) => {
    const index = optionalIndex(words);
    for (const keyword of ['ipv6_ext', 'type']) words.expect(keyword);
    const type = words.named('is', uintType(8));
    words.expect('/');
    const [item, extra] = parsePattern(words, session.buffers, 'end_set');
    if (extra || (item && (item.item !== 'ipv6_routing_ext' || type !== 43)))
      words.fail('only ipv6_routing_ext can follow, and only type 43', words.items.at(-1));
    const start = item ? buildHeaders([item]).bytes : Uint8Array.of(0, 0, ...(type === 43 ? [] : [1, 4]));
    const segments = type === 43 ? (start[3] ?? 0) : 0;
    const data = Buffer.concat([start], 8 + 16 * segments)
      .fill(2 * segments, 1, 2)
      .fill(Math.max(0, segments - 1), 4, 5);
    return [`${name} ${index}`, { type, data } satisfies Ipv6Extension];
  });
}

/** By name, all but the flex patterns. */
const BUFFERS = Object.fromEntries(
  [...ACTIONS.values()]
    .flatMap(({ parameters }) => Object.values(parameters))
    .flatMap((parameter) => (parameter.format === 'buffer' ? [[parameter.buffer, parameter]] : [])),
);

export function printBuffer(name: string, value: unknown): string {
  const parameter = BUFFERS[name.split(' ')[0]];
  if (parameter) return `set buffer ${name} ${CONTENTS[parameter.holds].print(value)}`.trim();
  const { spec, mask } = value as { spec: string; mask?: string };
  return `set ${name} ${mask ? `spec ${spec} mask ${mask}` : `is ${spec}`}`;
}

export const BUFFER_COMMANDS: Command[] = [
  ...Object.entries(HEADER_BUFFERS).flatMap(([name, read]) =>
    [false, true].map((tagged) =>
      setter(tagged ? `${name}-with-vlan` : name, `Sets the headers of ${name}`, (words) => [
        name,
        read(words, tagged),
      ]),
    ),
  ),
  setter('vxlan-tos-ttl', 'Sets the headers of vxlan', (words) => ['vxlan', tunnel(words, false, vxlan, true)]),
  ...['raw_encap', 'raw_decap'].map(rawBuffer),
  ...['ipv6_ext_push', 'ipv6_ext_remove'].map(extensionBuffer),
  setter('sample_actions', "Sets the actions for a sample's copy", (words, session) => [
    `sample_actions ${optionalIndex(words)}`,
    parseActions(words, session.buffers),
  ]),
  setter('conntrack', 'Sets the state that a conntrack action starts from', (words, session) => {
    const part = words.keyword(['com', 'orig', 'rply']);
    const values = Object.fromEntries(
      CONNECTION_WORDS[part === 'com' ? 'com' : 'side'].map((name) => [name, words.named(name)]),
    );
    const before = readBuffer(session.buffers, 'conntrack') as ConntrackContext;
    const context = { ...before, ...(part === 'com' ? values : { [part]: values }) };
    encodeConnection(context);
    return ['conntrack', context];
  }),
  setter('buffer', 'Sets any buffer, in the words that an action takes in its place', (words, session) => {
    const { buffer, indexed, holds } = BUFFERS[words.keyword(Object.keys(BUFFERS), 'buffer')];
    const name = indexed ? `${buffer} ${words.number(BUFFER_INDEX, 'the index')}` : buffer;
    return [name, CONTENTS[holds].parse(words, session.buffers)];
  }),
  command('set flex_pattern', 'Sets bytes for a flex item to match', (words, session) => {
    const id = words.number(uintType(16), 'the pattern');
    const [hasMask, spec] = [words.keyword(['is', 'spec']) === 'spec', words.bytes('hex')];
    if (hasMask) words.expect('mask');
    const mask = hasMask ? words.bytes('hex') : undefined;
    return () => {
      session.buffers.set(`flex_pattern ${id}`, { spec, mask });
      return { text: `created pattern #${id}` };
    };
  }),
  command('unset', 'Gives a buffer what it had before it was set', (words, session) => {
    const name = words.keyword([...Object.keys(BUFFERS), 'flex_pattern'], 'buffer');
    const buffer = !(name in DEFAULT_BUFFERS) ? `${name} ${words.number(uintType(16), 'the index')}` : name;
    return () => void session.buffers.delete(buffer);
  }),
];
