/**
 * A firewall's rules have many shapes, and so many tables, though all are about IPv4's 5-tuple. This puts such rules in the
 * terms of one key, so that one decision tree can hold them all. Its 16-bit lanes are the two addresses, the two ports, the
 * protocol above a byte that is 1 if a whole TCP or UDP header follows, and the port that the packet came from.
 */

import { SOURCE_PORT } from '../flow/items/metadata.js';
import type { KeyField, MatchShape } from '../flow/shape/match.js';
import type { Arena } from '../memory/arena.js';
import { ETHERNET, type Layer, layer } from '../protocol/catalogue.js';
import type { Bits } from '../protocol/header.js';
import { eth } from '../protocol/headers/ethernet.js';
import { ipv4 } from '../protocol/headers/ipv4.js';
import { tcp, udp } from '../protocol/headers/transport.js';
import { LENGTH_BYTE } from './prefix-trie.js';
import { RuleRecord } from './records.js';

export const LANES = 8;

/** What some rules match, best rule first: for each, a mask and the ends of a range in each of LANES. */
export interface Conditions {
  readonly rules: readonly number[];
  readonly masks: Uint16Array;
  readonly lows: Uint16Array;
  readonly highs: Uint16Array;
}

const [PROTOCOL_LANE, SOURCE_LANE] = [6, 7];
export const TREE_SHAPE: MatchShape = {
  method: 'ternary',
  layers: [ETHERNET, layer(ipv4)],
  guards: [],
  key: [],
  keySize: 2 * LANES,
};

/** By layer, the fields and their first lanes. */
const FIELD_LANES: (readonly [Bits, number])[][] = [
  [],
  [
    [ipv4.fields.src, 0],
    [ipv4.fields.dst, 2],
    [ipv4.fields.proto, PROTOCOL_LANE],
  ],
  [
    [udp.fields.src, 4],
    [udp.fields.dst, 5],
  ],
];
const LAYER_NAMES: string[][] = [[eth.name], [ipv4.name], [tcp.name, udp.name]];

function laneOf({ layer: depth, field, wideRange }: KeyField): number | undefined {
  if ('member' in field)
    return field.member === SOURCE_PORT.member && field.width === SOURCE_PORT.width ? SOURCE_LANE : undefined;
  if (!('offset' in field) || wideRange) return undefined;
  return FIELD_LANES[depth]?.find(([{ offset, width }]) => offset === field.offset && width === field.width)?.[1];
}

export function isFiveTuple({ layers, guards, key, inverted, passthru, keyMask, indexing }: MatchShape): boolean {
  const isPlain = ({ headers, ...options }: Layer, depth: number): boolean =>
    headers.length === 1 && LAYER_NAMES[depth]?.includes(headers[0].name) && !Object.values(options).some(Boolean);
  const lanes = new Set(key.map(laneOf));
  const hasPlainKey = !lanes.has(undefined) && lanes.size === key.length && guards.length === 0;
  return hasPlainKey && layers.length >= 2 && layers.every(isPlain) && !(inverted || passthru || keyMask || indexing);
}

/** Fills in the lanes from `first` on with what a rule of such a shape matches. Returns false if that can be nothing. */
export function readFiveTuple(
  arena: Arena,
  shape: MatchShape,
  rule: number,
  { masks, lows, highs }: Conditions,
  first: number,
): boolean {
  const match = rule + RuleRecord.match.offset;
  const read = (part: number, at: number): number =>
    (arena.u8[match + part * shape.keySize + at] << 8) | arena.u8[match + part * shape.keySize + at + 1];
  for (const lanes of [masks, lows, highs]) lanes.fill(0, first, first + LANES);
  for (const field of shape.key) {
    for (let done = 0; done < field.size; done += 2) {
      const [lane, at] = [first + (laneOf(field) as number) + done / 2, field.at + done];
      const open = shape.method === 'prefix' ? Math.max(0, 16 + 8 * done - arena.u8[match + LENGTH_BYTE]) : 0;
      [masks[lane], lows[lane], highs[lane]] =
        shape.method === 'ternary'
          ? [read(0, at), read(1, at), read(2, at)]
          : [0xffff << Math.min(16, open), read(0, at), read(0, at)];
    }
  }
  const lane = first + PROTOCOL_LANE;
  const [protocol] = shape.layers[2]?.headers[0].selectedBy.ip ?? [];
  const [mask, low, high] = [masks[lane], lows[lane], highs[lane]];
  const whole = (protocol << 8) | 1;
  [masks[lane], lows[lane], highs[lane]] =
    protocol === undefined ? [mask << 8, low << 8, high << 8] : [0xffff, whole, whole];
  return protocol === undefined || ((protocol & mask) >= low && (protocol & mask) <= high);
}
