/** Builds the bytes of the headers that an encapsulation adds, from items. */
import { selectors } from '../protocol/catalogue.js';
import { internetChecksum } from '../protocol/checksum.js';
import type { Bits, Header } from '../protocol/header.js';
import { getBits, setBits, writeBytes } from '../protocol/values.js';
import { ItemReader, isParts } from './conditions.js';
import { FlowError } from './errors.js';
import type { Item } from './items.js';

export interface BuiltHeaders {
  /** As for an empty payload: the workers add each packet's length. */
  readonly bytes: Uint8Array;
  readonly headers: readonly { readonly header: Header; readonly at: number }[];
}

function fill(image: Uint8Array, bits: Bits, value: number): void {
  if (getBits(image, bits) === 0n) setBits(image, bits, value);
}

function writeFields(item: ItemReader, image: Uint8Array): void {
  for (const name of item.names()) {
    const match = item.fields[name];
    const { spec = 0n } = item.parts(name);
    const field = item.definition.fields[name];
    if (isParts(match) && Object.keys(match).some((part) => part !== 'spec')) {
      item.fail('item_mask', name, 'is written into packets, so it takes one value and no mask or range');
    }
    if ('offset' in field) setBits(image, field, spec);
    else item.fail('item_spec', name, 'is not stored in the header, so it cannot be set');
  }
}

function link(parent: Header, image: Uint8Array, child: Header, item: number): void {
  const [usual] = selectors(parent, child);
  if (usual === undefined) throw new FlowError('item', `${child.name} cannot follow ${parent.name}`, { item });
  if (typeof parent.next?.by === 'object') fill(image, parent.next.by, usual);
}

export function buildHeaders(definition: readonly Item[]): BuiltHeaders {
  const items = definition
    .map((item, index) => new ItemReader(item, index))
    .filter((item) => item.definition.name !== 'void');
  let size = 0;
  const headers = items.map(({ definition: { header, name }, index }) => {
    if (!header) throw new FlowError('item', `${name} is not a header`, { item: index });
    size += header.size;
    return { header, at: size - header.size };
  });
  const bytes = new Uint8Array(size);
  headers.forEach(({ header, at }, n) => {
    const image = bytes.subarray(at, at + header.size);
    writeFields(items[n], image);
    for (const { bits, value } of [...(header.requires ?? []), ...(header.presets ?? [])]) fill(image, bits, value);
    if (n + 1 < headers.length) link(header, image, headers[n + 1].header, items[n + 1].index);
    if (header.extent) setBits(image, header.extent.bits, size - at - header.extent.base);
    if (header.checksum?.covers === 'header') writeBytes(image, header.checksum.at, 2, internetChecksum(image));
  });
  return { bytes, headers };
}
