/** Splits a plain rule's pattern into its shape and a way to write the values of any pattern of that shape. */
import { allOnes, writeBytes } from '../protocol/values.js';
import type { Condition } from './conditions.js';
import type { Item } from './items.js';
import { hasWideRange, layOutKey } from './key-layout.js';
import { stackOf } from './layers.js';
import { type KeyField, type MatchShape, matchSize } from './shape.js';

/** The length of the IPv4 prefix that a condition is, or 0. */
function prefixLength({ field, range }: Condition): number {
  if (field.format !== 'ipv4' || !range || range.low !== range.high) return 0;
  const open = ~Number(range.mask);
  return (open & (open + 1)) === 0 ? Math.clz32(open) : 0;
}

/** A route is a rule that matches one IPv4 prefix and nothing above it. */
function methodFor(pattern: readonly Item[], conditions: readonly Condition[]): MatchShape['method'] {
  if (conditions.length === 1 && conditions[0].item === pattern.length - 1 && prefixLength(conditions[0]) > 0)
    return 'prefix';
  return conditions.some(({ range }) => range) ? 'ternary' : 'exact';
}

/** Patterns with the same signature share a plan. */
export function patternSignature(pattern: readonly Item[], conditions: readonly Condition[]): string {
  let signature: string = methodFor(pattern, conditions);
  for (const { item } of pattern) signature += `/${item}`;
  for (const condition of conditions)
    signature += (hasWideRange(condition) ? '-' : '=') + condition.item + condition.name;
  return signature;
}

/** Writes a condition into bytes that are zero, as a ternary rule's record holds it. */
export function writeTernary(
  { value, range, field }: Condition,
  { at, size }: KeyField,
  keySize: number,
  bytes: Uint8Array,
  start: number,
): void {
  writeBytes(bytes, start + at, size, range?.mask ?? allOnes(field.width));
  writeBytes(bytes, start + keySize + at, size, value);
  writeBytes(bytes, start + 2 * keySize + at, size, range?.high ?? value);
}

export class PatternPlan {
  readonly shape: MatchShape;
  /** Bytes that `write` fills. */
  readonly size: number;
  private readonly places: KeyField[];

  constructor(pattern: readonly Item[], conditions: readonly Condition[]) {
    ({ shape: this.shape, places: this.places } = layOutKey(
      pattern,
      stackOf(pattern, conditions),
      conditions,
      methodFor(pattern, conditions),
    ));
    this.size = matchSize(this.shape);
  }

  /** Writes into bytes that are zero. */
  write(conditions: readonly Condition[], bytes: Uint8Array, start: number): void {
    const { method, keySize } = this.shape;
    for (let n = 0; n < conditions.length; n++) {
      const place = this.places[n];
      if (method === 'ternary') writeTernary(conditions[n], place, keySize, bytes, start);
      else writeBytes(bytes, start + place.at, place.size, conditions[n].value);
    }
    if (method === 'prefix') bytes[start + keySize - 1] = prefixLength(conditions[0]);
  }
}
