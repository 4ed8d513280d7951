/** The way back from header-builder.ts: the items that build some bytes. */

import { endOf, type Header, type HeaderPart } from '../../protocol/header.js';
import { geneveOption } from '../../protocol/headers/geneve.js';
import { gtpPsc } from '../../protocol/headers/gtp.js';
import { getBits, setBits, toHex } from '../../protocol/values.js';
import { ITEMS, type Item } from '../items/index.js';
import { type BuiltHeaders, buildHeaders } from './builder.js';

/** Each header's name, and where it starts. */
export type HeaderLayout = readonly (readonly [name: string, at: number])[];

export const layoutOf = ({ headers }: Pick<BuiltHeaders, 'headers'>): HeaderLayout =>
  headers.map(({ header, at }) => [header.name, at]);

/** The fields in which `image` differs from `usual`, which becomes equal to it. */
function differences({ name: item, fields }: Header | HeaderPart, image: Buffer, usual: Uint8Array): Item {
  const found: Record<string, unknown> = { item };
  for (const [name, field] of Object.entries(fields)) {
    if (!('offset' in field) || endOf(field) > usual.length || (field.inside && ITEMS.get(item)?.header)) continue;
    const value = getBits(image, field);
    if (value === getBits(usual, field)) continue;
    setBits(usual, field, value);
    found[name] = field.width > 48 ? value : Number(value);
  }
  return found as Item;
}

function geneveOptions(rest: Buffer): Item[] {
  if (rest.length === 0) return [];
  const end = 4 + 4 * rest[3];
  const option = { ...differences(geneveOption, rest, new Uint8Array(4)), data: toHex(rest.subarray(4, end)) };
  return [option as Item, ...geneveOptions(rest.subarray(end))];
}

/** The items for what follows a header's fixed part. */
function partsOf({ name, size }: Header, image: Buffer): Item[] {
  if (name === 'geneve') return geneveOptions(image.subarray(size));
  if (name.startsWith('gtp') && image.length > size + 4)
    return [differences(gtpPsc, image.subarray(size + 4), new Uint8Array(4))];
  if (name === 'pppoes') return [{ item: 'pppoe_proto_id', proto_id: image.readUInt16BE(6) }];
  if (name !== 'gre' || (image[0] & 0x30) === 0) return [];
  const key = image[0] & 0x20 ? image.readUInt32BE(image[0] & 0x80 ? 8 : 4) : undefined;
  return [{ item: 'gre_option', key, sequence: image[0] & 0x10 ? image.readUInt32BE(image.length - 4) : undefined }];
}

/** It leaves out the fields that the builder fills in. */
export function describeHeaders(layout: HeaderLayout, bytes: Buffer): Item[] {
  const usual = buildHeaders(layout.map(([item]) => ({ item }) as Item));
  return usual.headers.flatMap(({ header, at }, n) => {
    const [image, start] = [
      bytes.subarray(layout[n][1], layout[n + 1]?.[1]),
      usual.bytes.subarray(at, at + header.size),
    ];
    const { extent, checksum } = header;
    if (extent) setBits(start, extent.bits, getBits(image, extent.bits));
    if (checksum?.covers === 'header') image.copy(start, checksum.at, checksum.at, checksum.at + 2);
    return [differences(header, image, start), ...partsOf(header, image)];
  });
}

/** The same, without the values that make no difference to the length. */
export function describeLengths(layout: HeaderLayout, bytes: Buffer): Item[] {
  const keep = /^(item|c_rsvd0_ver|v_pt_rsv_flags|length)$/;
  return describeHeaders(layout, bytes)
    .filter(({ item }) => item !== 'gre_option' && item !== 'pppoe_proto_id')
    .map((item) => Object.fromEntries(Object.entries(item).filter(([name]) => keep.test(name))) as Item);
}
