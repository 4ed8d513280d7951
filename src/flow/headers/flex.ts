/** A flex item: a header that the user describes, as rte_flow_item_flex_conf does. It becomes a header like any other. */

import { ANY_NUMBER, type ByteTest, type Header, type Length, type StoredField } from '../../protocol/header.js';
import { setBits } from '../../protocol/values.js';
import { checkChoice, checkKeys, checkNumber } from '../attributes.js';
import { ItemReader, readConditions } from '../conditions.js';
import { FlowError } from '../errors.js';
import { piecesOf } from '../items/bytes.js';
import type { Item } from '../items/index.js';
import { FLEX_MODES, type FlexItem, type FlexMode, type Scope } from '../scope.js';

export const FLEX_FIELD_MODES = ['dummy', 'fixed', 'offset', 'bitmask'] as const;

const MAX_SAMPLE_BITS = 1024;
const MAX_LINKS = 32;
const MAX_BITS = 8 * 65535;

/**
 * `size` bits, which lie `base` bits into the header. In the modes `offset` and `bitmask` they lie further by some bytes:
 * the bits at `offsetBase` under `offsetMask`, or the count of their ones, shifted left by `offsetShift`.
 */
export interface FlexField {
  mode?: (typeof FLEX_FIELD_MODES)[number];
  size?: number;
  base?: number;
  offsetBase?: number;
  offsetMask?: number;
  offsetShift?: number;
  /** The field also goes into the hash of an `rss` action whose pattern names the item. */
  rss?: boolean;
}

export interface FlexDefinition {
  tunnel?: FlexMode;
  /** Where the header ends. A fixed one ends at `base` bits, or without that after `size` bytes. */
  nextHeader: FlexField;
  nextProtocol?: FlexField;
  samples?: readonly FlexField[];
  /** The headers that it can follow, each with the values that announce it. Another flex item announces it by `next`. */
  inputs: readonly { item: Item; next?: number }[];
  /** The headers that can follow, each with its value of `nextProtocol`. */
  outputs?: readonly { item: Item; next?: number }[];
}

function refuse(problem: string): never {
  throw new FlowError('item_spec', problem);
}

function check(field: FlexField, what: string): Required<Omit<FlexField, 'rss'>> {
  if (typeof field !== 'object' || field === null) refuse(`${what} is missing`);
  checkKeys(field, ['mode', 'size', 'base', 'offsetBase', 'offsetMask', 'offsetShift', 'rss'], what);
  const { mode = 'fixed', size = 0, base = 0, offsetBase = 0, offsetMask = 0, offsetShift = 0 } = field;
  checkChoice(`the mode of ${what}`, mode, FLEX_FIELD_MODES);
  for (const [name, value] of Object.entries({ size, base, 'offset base': offsetBase }))
    checkNumber(`the ${name} of ${what}`, value, 0, MAX_BITS);
  checkNumber(`the offset mask of ${what}`, offsetMask);
  checkNumber(`the offset shift of ${what}`, offsetShift, 0, 15);
  if ((mode === 'offset' || mode === 'bitmask') && offsetMask === 0)
    refuse(`${what} needs an offset mask in mode ${mode}`);
  return { mode, size, base, offsetBase, offsetMask, offsetShift };
}

/** The bits that give the offset are as wide as the mask, or as `width` if that is more. */
function termsOf({ mode, offsetBase, offsetMask, offsetShift }: ReturnType<typeof check>, width = 0): Length['terms'] {
  if (mode === 'fixed' || mode === 'dummy') return [];
  const bits = { offset: offsetBase, width: Math.min(32, Math.max(width, 32 - Math.clz32(offsetMask))) };
  return [{ bits, mask: offsetMask, scale: 2 ** offsetShift, as: mode === 'bitmask' ? 'ones' : undefined }];
}

function linkedHeader(item: ItemReader, what: string): Header {
  return item.definition.header ?? refuse(`${what} must be a header, and ${item.definition.name} is not`);
}

function inputOf(
  { item: given, next }: FlexDefinition['inputs'][number],
  scope: Scope,
): NonNullable<Header['inputs']>[number] {
  const item = new ItemReader(given, 0, scope);
  const header = linkedHeader(item, 'an input link');
  const [value, mask] = [new Uint8Array(header.size), new Uint8Array(header.size)];
  const by = header.next?.by;
  const conditions = readConditions([item]).map(({ field, value, range }) => ({
    field,
    value,
    mask: range?.mask,
    isRange: range && range.low !== range.high,
  }));
  if (next && !(typeof by === 'object' && 'offset' in by))
    refuse(`an input link from ${item.definition.name} has no field for "next" to be a value of`);
  for (const condition of [
    ...conditions,
    ...(next ? [{ field: by as StoredField, value: next, mask: undefined, isRange: false }] : []),
  ]) {
    const { field } = condition;
    if (!('offset' in field) || field.inside || condition.isRange)
      refuse('an input link can match only fixed fields, and no ranges');
    setBits(value, field, condition.value);
    setBits(mask, field, condition.mask ?? 2n ** BigInt(field.width) - 1n);
  }
  const tests = [...mask]
    .map((bits, at): ByteTest => ({ at, mask: bits, value: value[at] }))
    .filter((test) => test.mask !== 0);
  return { header: header.name, tests };
}

/** `name` must be one that no other header has had. */
export function buildFlexItem(definition: FlexDefinition, name: string, scope: Scope): FlexItem {
  checkKeys(definition, ['tunnel', 'nextHeader', 'nextProtocol', 'samples', 'inputs', 'outputs'], 'a flex item');
  const { tunnel: mode = 'single', samples = [], inputs = [], outputs = [] } = definition;
  checkChoice('the tunnel mode', mode, FLEX_MODES);
  checkNumber('the number of input links', inputs.length, 1, MAX_LINKS);
  checkNumber('the number of output links', outputs.length, 0, MAX_LINKS);
  checkNumber('the number of samples', samples.length, 0, MAX_SAMPLE_BITS);

  const end = check(definition.nextHeader, 'the next header');
  if (end.base % 8 !== 0) refuse('a header is a whole number of bytes');
  const length: Length = {
    base: end.mode === 'fixed' && !end.base ? end.size : end.base / 8,
    terms: termsOf(end, end.size),
  };
  const protocol = check(definition.nextProtocol ?? {}, 'the next protocol');
  if (protocol.size > 32 || termsOf(protocol).length > 0)
    refuse('the next protocol is a fixed field of at most 32 bits');

  let from = 0;
  const read = samples.map((given, n) => {
    const sample = check(given, `sample ${n}`);
    from += sample.size;
    if (from > MAX_SAMPLE_BITS) refuse(`the samples have at most ${MAX_SAMPLE_BITS} bits`);
    const terms = termsOf(sample);
    const pieces =
      sample.mode === 'dummy'
        ? []
        : piecesOf(from - sample.size, sample.base, sample.size, { find: 'offset', by: { base: 0, terms } });
    return { terms, pieces, hashed: given.rss ? pieces.map(({ field }) => field) : [] };
  });

  const links: Record<string, number[]> = {};
  for (const { item, next = 0 } of outputs) {
    checkNumber("an output link's next", next, 0, 2 ** protocol.size - 1);
    const { name: child } = linkedHeader(new ItemReader(item, 0, scope), 'an output link');
    links[child] = [...(links[child] ?? []), protocol.size > 0 ? next : ANY_NUMBER];
  }
  const by = protocol.size > 0 ? { offset: protocol.base, width: protocol.size } : 0;
  const always = [...length.terms, ...read.flatMap(({ terms }) => terms), ...(by ? [{ bits: by }] : [])];
  const size = Math.max(
    length.terms.length > 0 ? 0 : length.base,
    ...always.map(({ bits }) => Math.ceil((bits.offset + bits.width) / 8)),
  );
  if (size === 0 || (length.terms.length === 0 && size > length.base))
    refuse('the header must be long enough for the fields that give its offsets and its next protocol');

  const header: Header = {
    name,
    about: '',
    size,
    length: length.terms.length > 0 ? length : undefined,
    fields: {},
    defaultMask: [],
    selectedBy: {},
    inputs: inputs.map((input) => inputOf(input, scope)),
    next: { space: 'flex', by, links },
    tunnel: mode === 'tunnel',
    hashed: read.flatMap(({ hashed }) => hashed),
  };
  return { header, mode, pieces: read.flatMap(({ pieces }) => pieces) };
}
