/** Reads and prints testpmd's JSON description of a flex item. */

import type { FlexDefinition, FlexField, Item } from '../../api/index.js';
import { checkKeys } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import { FLEX_FIELD_MODES } from '../../flow/headers/flex.js';
import { FLEX_MODES } from '../../flow/scope.js';
import type { Buffers } from './buffers.js';
import { parsePattern, printItem } from './pattern.js';
import { CommandError, parseInteger, Words } from './words.js';

export const MAX_FLEX_FILE = 65536;

const FIELD_KEYS = {
  field_size: 'size',
  field_base: 'base',
  offset_base: 'offsetBase',
  offset_mask: 'offsetMask',
  offset_shift: 'offsetShift',
};

type Json = Record<string, unknown>;

function refuse(problem: string): never {
  throw new FlowError('item_spec', problem);
}

function object(value: unknown, keys: readonly string[], what: string): Json {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) refuse(`${what} must be an object`);
  checkKeys(value, keys, what);
  return value as Json;
}

function list(value: unknown = [], what = ''): unknown[] {
  return Array.isArray(value) ? value : refuse(`${what} must be an array`);
}

/** JSON has no hexadecimal numbers, so text is taken too. */
function number(value: unknown, what: string): number | undefined {
  const parsed = typeof value === 'string' ? parseInteger(value) : value;
  return value === undefined || typeof parsed === 'number'
    ? (parsed as number | undefined)
    : refuse(`${what} must be a number`);
}

function mode<const Mode extends string>(value: unknown, prefix: string, modes: readonly Mode[]): Mode | undefined {
  const found =
    typeof value === 'string'
      ? modes.find((name) => `${prefix}${name}`.toUpperCase() === value.toUpperCase())
      : undefined;
  return value === undefined
    ? undefined
    : (found ??
        refuse(
          `${JSON.stringify(value)} is not one of ${modes.map((name) => prefix + name.toUpperCase()).join(', ')}`,
        ));
}

/** `field_id` is a hint for sharing a card's samplers, and says nothing of the header. */
function field(value: unknown, what: string): FlexField {
  const json = object(value, [...Object.keys(FIELD_KEYS), 'field_mode', 'field_id', 'rss_hash'], what);
  const numbers = Object.entries(FIELD_KEYS).map(([key, name]) => [name, number(json[key], `${key} of ${what}`)]);
  return {
    ...Object.fromEntries(numbers),
    mode: mode(json.field_mode, 'FIELD_MODE_', FLEX_FIELD_MODES),
    rss: Boolean(json.rss_hash),
  };
}

function link(value: unknown, what: string, buffers: Buffers): { item: Item; next?: number } {
  const json = object(value, ['item', 'next'], what);
  if (typeof json.item !== 'string') refuse(`${what} needs an item, as text`);
  const words = new Words([...(json.item.match(/\S+/g) ?? []), '/', 'end']);
  try {
    const items = parsePattern(words, buffers);
    if (items.length !== 1 || !words.done) refuse(`${what} must have one item`);
    return { item: items[0], next: number(json.next, `next of ${what}`) };
  } catch (error) {
    throw error instanceof CommandError ? new FlowError('item_spec', `${what}: ${error.message}`) : error;
  }
}

export function parseFlexJson(text: string, buffers: Buffers): FlexDefinition {
  let parsed: unknown;
  try {
    parsed = JSON.parse(text);
  } catch (error) {
    refuse(`it is not JSON: ${(error as Error).message.slice(0, 200)}`);
  }
  const json = object(
    parsed,
    ['tunnel', 'next_header', 'next_protocol', 'sample_data', 'input_link', 'output_link'],
    'the file',
  );
  const links = (key: string) => list(json[key], key).map((entry, n) => link(entry, `${key} ${n}`, buffers));
  return {
    tunnel: mode(json.tunnel, 'FLEX_TUNNEL_MODE_', FLEX_MODES),
    nextHeader: field(json.next_header, 'next_header'),
    nextProtocol: json.next_protocol === undefined ? undefined : field(json.next_protocol, 'next_protocol'),
    samples: list(json.sample_data, 'sample_data').map((entry, n) => field(entry, `sample_data ${n}`)),
    inputs: links('input_link'),
    outputs: links('output_link'),
  };
}

export function printFlexJson({
  tunnel = 'single',
  nextHeader,
  nextProtocol,
  samples = [],
  inputs,
  outputs = [],
}: FlexDefinition): string {
  const fieldOf = ({ mode = 'fixed', rss, ...numbers }: FlexField): Json => ({
    field_mode: mode === 'fixed' ? undefined : `FIELD_MODE_${mode.toUpperCase()}`,
    ...Object.fromEntries(Object.entries(FIELD_KEYS).map(([key, name]) => [key, numbers[name as 'size'] || undefined])),
    rss_hash: rss ? 1 : undefined,
  });
  const linkOf = ({ item, next }: FlexDefinition['inputs'][0]): Json => ({ item: printItem(item), next });
  return JSON.stringify({
    tunnel: `FLEX_TUNNEL_MODE_${tunnel.toUpperCase()}`,
    next_header: fieldOf(nextHeader),
    next_protocol: nextProtocol && fieldOf(nextProtocol),
    sample_data: samples.map(fieldOf),
    input_link: inputs.map(linkOf),
    output_link: outputs.map(linkOf),
  });
}
