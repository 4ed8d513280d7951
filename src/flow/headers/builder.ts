/** Builds the bytes of the headers that an encapsulation adds, from items. */
import { selectors } from '../../protocol/catalogue.js';
import { internetChecksum } from '../../protocol/checksum.js';
import { ANOTHER_LABEL, ANY_NUMBER, type Bits, type Header } from '../../protocol/header.js';
import { PDU_SESSION_CONTAINER } from '../../protocol/headers/gtp.js';
import { getBits, setBits, writeBytes } from '../../protocol/values.js';
import { ItemReader, MAX_ITEMS } from '../conditions.js';
import { FlowError } from '../errors.js';
import { maskedBytes } from '../items/bytes.js';
import { isParts } from '../items/definition.js';
import type { Item } from '../items/index.js';
import type { Encapsulation } from '../shape/steps.js';

export const MAX_ENCAPSULATION = 512;

export interface BuiltHeaders {
  /** As for an empty payload: the workers add each packet's length. */
  readonly bytes: Uint8Array;
  readonly headers: Encapsulation['headers'];
}

/** One header, with the items that are parts of it. */
interface Draft {
  readonly header: Header;
  readonly item: ItemReader;
  readonly parts: ItemReader[];
}

function fill(image: Uint8Array, bits: Bits, value: number): void {
  if (getBits(image, bits) === 0n) setBits(image, bits, value);
}

function valueIn(item: ItemReader, name: string): bigint {
  const match = item.fields[name];
  if (isParts(match) && Object.entries(match).some(([part, value]) => part !== 'spec' && value !== undefined)) {
    item.fail('item_mask', name, 'is written into packets, so it takes one value and no mask or range');
  }
  return item.parts(name).spec ?? 0n;
}

function imageOf(item: ItemReader, size: number, skip: readonly string[] = []): Uint8Array {
  const image = new Uint8Array(size);
  for (const name of item.names().filter((candidate) => !skip.includes(candidate))) {
    const field = item.field(name);
    if (!('offset' in field) || field.offset + field.width > size * 8 || (field.inside && item.definition.header)) {
      item.fail('item_spec', name, 'cannot be set in a header that Weir builds');
    }
    setBits(image, field, valueIn(item, name));
  }
  return image;
}

/** The optional fields of a GRE header are there if its flags say so or if they are given. */
function greOptions(fixed: Uint8Array, parts: readonly ItemReader[]): Uint8Array[] {
  return Object.entries({ checksum: 0x80, key: 0x20, sequence: 0x10 }).flatMap(([name, flag]) => {
    const names = name === 'key' ? ['key', 'value'] : [name];
    const given = parts.flatMap((part) =>
      names.filter((field) => part.fields[field] !== undefined).map((field) => valueIn(part, field)),
    );
    if (name === 'checksum' && given[0])
      parts[0].fail('item_spec', name, 'is computed for each packet, so give it as 0');
    if (given.length > 0 || (name === 'key' && parts.some((part) => part.definition.name === 'gre_key')))
      fixed[0] |= flag;
    const word = new Uint8Array(4);
    writeBytes(word, 0, 4, given[0] ?? 0);
    return fixed[0] & flag ? [word] : [];
  });
}

function gtpExtensions(fixed: Uint8Array, parts: readonly ItemReader[]): Uint8Array[] {
  if (parts.length > 1) parts[1].fail('item', 'comes', 'only once in a GTP header');
  if (parts.length === 0) return fixed[0] & 0x07 ? [new Uint8Array(4)] : [];
  fixed[0] |= 0x04;
  return [Uint8Array.of(0, 0, 0, PDU_SESSION_CONTAINER), imageOf(parts[0], 4).fill(1, 0, 1)];
}

function geneveOptions(fixed: Uint8Array, parts: readonly ItemReader[]): Uint8Array[] {
  const options = parts.map((part) => {
    const data = maskedBytes(part, 'data').spec;
    const words = Number(valueIn(part, 'length')) || Math.ceil(data.length / 4);
    if (data.length > words * 4 || words > 31)
      part.fail('item_spec', 'data', `does not fit a length of ${Math.min(words, 31)} words`);
    const option = Buffer.concat([imageOf(part, 4, ['data']), data], 4 + words * 4);
    return option.fill(words, 3, 4);
  });
  const words = options.reduce((sum, { length }) => sum + length / 4, 0);
  if (words > 63 || ((fixed[0] & 63) !== 0 && (fixed[0] & 63) !== words)) {
    throw new FlowError('item_spec', `the GENEVE options take ${words} words, which its optlen cannot or does not say`);
  }
  fixed[0] |= words;
  return options;
}

const OPTIONS: Record<string, typeof greOptions> = {
  gre: greOptions,
  gtp: gtpExtensions,
  gtpu: gtpExtensions,
  geneve: geneveOptions,
};

function build({ header, item, parts }: Draft, child?: Draft): Uint8Array {
  const fixed = imageOf(item, header.size);
  for (const { bits, value } of [...(header.requires ?? []), ...(header.presets ?? [])]) fill(fixed, bits, value);
  if (header.name === 'ipv4' && fixed[0] !== 0x45)
    item.fail('item_spec', 'version_ihl', 'must be 0x45 in a header that Weir builds');
  if (header.name === 'pppoes') for (const part of parts) fixed.set(imageOf(part, 8).subarray(6), 6);

  const by = header.next?.by;
  const usual = child && selectors(header, child.header)[0];
  if (child && usual === undefined)
    throw new FlowError('item', `${child.header.name} cannot follow ${header.name}`, { item: child.item.index });
  if (typeof by === 'object' && 'peek' in by) {
    if (by.lastLabel) setBits(fixed, by.lastLabel, usual === ANOTHER_LABEL ? 0 : 1);
  } else if (typeof by === 'object' && usual !== undefined && usual !== ANY_NUMBER) {
    // As in testpmd, an Ethernet type gives way to the next item, unless it is another that suits that.
    if (header.name === 'eth' && child && !selectors(header, child.header).includes(Number(getBits(fixed, by))))
      setBits(fixed, by, 0);
    fill(fixed, by, usual);
  }
  const options = OPTIONS[header.name]?.(fixed, parts) ?? [];
  return Buffer.concat([fixed, ...options]);
}

function draftsOf(definition: readonly Item[]): Draft[] {
  if (definition.length > MAX_ITEMS) throw new FlowError('item_num', `a definition has at most ${MAX_ITEMS} items`);
  const drafts: Draft[] = [];
  for (const item of definition.map((given, index) => new ItemReader(given, index))) {
    const { header, name } = item.definition;
    const partOf = item.definition.part?.partOf ?? (name === 'geneve-opt' ? ['geneve'] : undefined);
    if (header) drafts.push({ header, item, parts: [] });
    else if (partOf?.includes(drafts.at(-1)?.header.name ?? '')) drafts.at(-1)?.parts.push(item);
    else if (name !== 'void')
      throw new FlowError('item', partOf ? `${name} comes after ${partOf.join(' or ')}` : `${name} is not a header`, {
        item: item.index,
      });
  }
  return drafts;
}

export function buildHeaders(definition: readonly Item[]): BuiltHeaders {
  const drafts = draftsOf(definition);
  const images = drafts.map((draft, n) => build(draft, drafts[n + 1]));
  const bytes = Buffer.concat(images);
  if (bytes.length > MAX_ENCAPSULATION)
    throw new FlowError('item_num', `the headers take ${bytes.length} bytes, and the limit is ${MAX_ENCAPSULATION}`);
  let next = 0;
  const headers = drafts.map(({ header }, n) => {
    const at = next;
    next += images[n].length;
    const image = bytes.subarray(at, next);
    const { extent, checksum } = header;
    if (extent) setBits(image, extent.bits, bytes.length - at - extent.base);
    if (checksum?.covers === 'header') writeBytes(image, checksum.at, 2, internetChecksum(image));
    // Over IPv4, which has a checksum of its own, UDP goes without one (RFC 7348, section 5).
    const optional = checksum?.onlyIf
      ? getBits(image, checksum.onlyIf) === 0n
      : checksum?.zeroIsAbsent && drafts[n - 1]?.header.checksum;
    return { header, at, checksummed: checksum !== undefined && !optional };
  });
  return { bytes, headers };
}
