/** What a pattern can name. */
import { HEADER_PARTS, HEADERS } from '../../protocol/catalogue.js';
import { BYTES_ITEMS } from './bytes.js';
import { COMPUTED_ITEMS } from './computed.js';
import type { ItemDefinition, Match, ValueOf } from './definition.js';
import { METADATA_ITEMS } from './metadata.js';

const OWN_ITEMS = [...BYTES_ITEMS, ...METADATA_ITEMS, ...COMPUTED_ITEMS] as const;

/** An item that has a definition of its own takes the place of its header's. */
export const ITEMS: ReadonlyMap<string, ItemDefinition> = new Map(
  [
    ...HEADERS.map((header) => ({ ...header, header })),
    ...HEADER_PARTS.map((part) => ({
      ...part,
      part,
      unnamed: part.name === 'pppoe_proto_id' ? 'proto_id' : undefined,
    })),
    ...OWN_ITEMS,
  ].map((item) => [item.name, item]),
);

const hardware = (name: string, what: string, instead: string): [string, { about: string }] => [
  name,
  { about: `${name} is for hardware: it matches ${what}, which Weir does not have; ${instead}` },
];

/** Known to the grammar, so that the refusal can give the reason. */
export const HARDWARE_ITEMS: ReadonlyMap<string, { about: string }> = new Map([
  hardware('vf', "a card's virtual function", 'use represented_port'),
  hardware('pf', "a card's physical function", 'use represented_port'),
  hardware('phy_port', "a card's physical port", 'use represented_port'),
  hardware('aggr_affinity', 'a member of a bond inside the card', 'make each member a port, and use represented_port'),
  hardware('higig2', 'a header between switch chips', 'describe it as a flex item'),
]);

type Own = (typeof OWN_ITEMS)[number];
type Definition = Own | Exclude<(typeof HEADERS)[number] | (typeof HEADER_PARTS)[number], { name: Own['name'] }>;

type ItemOf<D> = D extends { name: infer Name; fields: infer Fields }
  ? { item: Name } & { -readonly [K in keyof Fields]?: Match<ValueOf<Fields[K]>> }
  : never;

/** One item of a pattern, such as `{ item: 'ipv4', dst: { spec: '10.0.0.0', prefix: 8 } }`. */
export type Item = ItemOf<Definition>;
