/** Reads a frame's fields by the catalogue, slowly, to show them to people. */

import { HEADERS, selectors } from './catalogue.js';
import { ANOTHER_LABEL, type Bits, type Header } from './header.js';
import { eth } from './headers/ethernet.js';
import { formatValue, getBits } from './values.js';

export interface Dissected {
  readonly name: string;
  readonly fields: Readonly<Record<string, string>>;
}

const read = (bytes: Uint8Array, bits: Bits): number => Number(getBits(bytes, bits));

function lengthOf({ size, length, tail }: Header, bytes: Uint8Array): number {
  let total = length?.base ?? size;
  for (const { bits, scale, mask = -1, as } of length?.terms ?? []) {
    const value = read(bytes, bits) & mask;
    total +=
      scale * (as === 'any' ? Math.sign(value) : as === 'ones' ? value.toString(2).replaceAll('0', '').length : value);
  }
  if (tail === 'gtp') while (bytes[0] & 4 && bytes[total - 1] && bytes[total]) total += bytes[total] * 4;
  if (tail === 'l2tp' && bytes[0] & 2) total += bytes[total - 2] * 256 + bytes[total - 1];
  return total;
}

function following(header: Header, bytes: Uint8Array, rest: Uint8Array): Header | undefined {
  const { next, fragment } = header;
  if (!next || rest.length === 0 || (fragment && read(bytes, fragment.offset))) return undefined;
  if (next.when && read(bytes, next.when.bits) !== next.when.value) return undefined;
  const { by } = next;
  const peeked =
    typeof by === 'object' &&
    'peek' in by &&
    (by.lastLabel && !read(bytes, by.lastLabel) ? ANOTHER_LABEL : rest[0] >> (8 - by.peek));
  const number = typeof by === 'number' ? by : peeked === false ? read(bytes, by as Bits) : peeked;
  const fits = (each: Header): boolean =>
    selectors(header, each).includes(number) &&
    rest.length >= each.size &&
    (each.requires ?? []).every(({ bits, value }) => read(rest, bits) === value);
  // Of those that fit, the one that demands most.
  return (HEADERS as readonly Header[])
    .filter(fits)
    .sort((a, b) => (b.requires?.length ?? 0) - (a.requires?.length ?? 0))[0];
}

/** A packet that starts with no Ethernet header, between a decapsulation and an encapsulation, needs its EtherType. */
export function dissect(frame: Uint8Array, etherType?: number): Dissected[] {
  const headers: Dissected[] = [];
  let header =
    etherType === undefined
      ? eth
      : (HEADERS as readonly Header[]).find(({ selectedBy }) => selectedBy.ethertype?.includes(etherType));
  for (let bytes = frame; header && bytes.length >= header.size; ) {
    const stored = Object.entries(header.fields).flatMap(([name, field]) =>
      'offset' in field && !field.inside ? [[name, formatValue(field, getBits(bytes, field))]] : [],
    );
    headers.push({ name: header.name, fields: Object.fromEntries(stored) });
    const rest = bytes.subarray(Math.max(header.size, lengthOf(header, bytes)));
    [header, bytes] = [following(header, bytes, rest), rest];
  }
  return headers;
}
