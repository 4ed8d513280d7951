/** What a pattern can name: the catalogue's headers, and facts about a packet that are not in its bytes. */
import { Flag, FROM_APPLICATION } from '../memory/packet.js';
import { HEADERS } from '../protocol/catalogue.js';
import type { Format, Header } from '../protocol/header.js';
import type { Field, Guard, Metadata, MetadataField } from './shape.js';

export interface ItemDefinition {
  readonly name: string;
  readonly about: string;
  readonly fields: Readonly<Record<string, Field>>;
  readonly defaultMask: readonly string[];
  readonly header?: Header;
  readonly guard?: Guard;
}

const metadata = (member: Metadata, width: number): MetadataField => ({ format: 'integer', member, width });

export const SOURCE_PORT = metadata('source', 15);
const fromWire: Guard = { member: 'source', mask: FROM_APPLICATION, value: 0 };

const METADATA_ITEMS = [
  { name: 'void', about: 'Nothing', fields: {}, defaultMask: [] },
  {
    name: 'mark',
    about: 'The id that an earlier mark action set',
    fields: { id: metadata('mark', 32) },
    defaultMask: ['id'],
    guard: { member: 'flags', mask: Flag.marked, value: Flag.marked },
  },
  { name: 'port_id', about: 'Received by a port', fields: { id: SOURCE_PORT }, defaultMask: ['id'], guard: fromWire },
  {
    name: 'represented_port',
    about: 'Received by a port',
    fields: { ethdev_port_id: SOURCE_PORT },
    defaultMask: ['ethdev_port_id'],
    guard: fromWire,
  },
  {
    name: 'port_representor',
    about: "Put into the switch by the application, at a port's near end",
    fields: { port_id: SOURCE_PORT },
    defaultMask: ['port_id'],
    guard: { ...fromWire, value: FROM_APPLICATION },
  },
] as const satisfies readonly ItemDefinition[];

export const ITEMS: ReadonlyMap<string, ItemDefinition> = new Map(
  [...HEADERS.map((header) => ({ ...header, header })), ...METADATA_ITEMS].map((item) => [item.name, item]),
);

/** How the library takes a value of each format. */
export type ValueOf<F extends Format> = F extends 'integer' ? number : string | number | bigint | Uint8Array;

/**
 * A plain value matches exactly, like testpmd's `is`. If no field of an item has a plain value, a `mask` or a `prefix`,
 * the item's default mask applies.
 */
export type Match<V> = V | { spec?: V; mask?: V; prefix?: number; last?: V };

type ItemOf<D> = D extends { name: infer Name; fields: infer Fields }
  ? { item: Name } & {
      -readonly [K in keyof Fields]?: Fields[K] extends { format: infer F extends Format } ? Match<ValueOf<F>> : never;
    }
  : never;

/** One item of a pattern, such as `{ item: 'ipv4', dst: { spec: '10.0.0.0', prefix: 8 } }`. */
export type Item = ItemOf<(typeof HEADERS)[number] | (typeof METADATA_ITEMS)[number]>;
