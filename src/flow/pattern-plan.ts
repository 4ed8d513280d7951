/** Splits a pattern into its shape and a way to write the values of any pattern of that shape. */
import { alignUp } from '../memory/layout.js';
import { MAX_KEY_SIZE } from '../memory/root.js';
import { allOnes, writeBytes } from '../protocol/values.js';
import { type Condition, definitionOf } from './conditions.js';
import { FlowError } from './errors.js';
import type { Item } from './items.js';
import { type Stack, stackOf } from './layers.js';
import { type Field, type KeyField, type MatchShape, matchSize } from './shape.js';

type Wanted = Pick<KeyField, 'layer' | 'field' | 'wideRange'>;

const hasWideRange = ({ field, range }: Condition): boolean =>
  field.width > 16 && range !== undefined && range.low !== range.high;

/** Patterns with the same signature share a plan. */
export function patternSignature(pattern: readonly Item[], conditions: readonly Condition[]): string {
  let signature = '';
  for (const { item } of pattern) signature += `${item}/`;
  for (const condition of conditions) {
    signature += condition.item + condition.name + (condition.range ? (hasWideRange(condition) ? '-' : '&') : '=');
  }
  return signature;
}

/** The whole 5-tuple, so that rules which leave different parts of it open still share one classifier. */
function tupleFields({ layers }: Stack): Wanted[] {
  return layers.flatMap(({ headers }, layer) =>
    headers.length > 1 ? [] : (headers[0].tuple ?? []).map((name) => ({ layer, field: headers[0].fields[name] })),
  );
}

/** The order is fixed, so that it does not matter how a rule was written. Wide fields go first, to keep loads aligned. */
function placeKey(wanted: readonly Wanted[]): KeyField[] {
  const order = ({ layer, field }: Wanted): string =>
    [
      field.width >= 32 ? 0 : field.width >= 16 ? 1 : 2,
      100 + layer,
      'offset' in field ? 1e5 + field.offset : 0,
    ].join() + JSON.stringify(field);
  let at = 0;
  return wanted
    .toSorted((a, b) => (order(a) < order(b) ? -1 : 1))
    .map((entry) => {
      const size = alignUp(entry.field.width, 16) / 8;
      at += size;
      return { ...entry, at: at - size, size };
    });
}

export class PatternPlan {
  readonly shape: MatchShape;
  /** Bytes that `write` fills. */
  readonly size: number;
  /** By condition. */
  private readonly places: KeyField[];

  constructor(pattern: readonly Item[], conditions: readonly Condition[]) {
    const stack = stackOf(pattern, conditions);
    const method = conditions.some(({ range }) => range) ? 'ternary' : 'exact';
    const wanted: Wanted[] = conditions.map((condition) => ({
      layer: stack.layerOf[condition.item] ?? -1,
      // A copy, because two items can match the same metadata.
      field: { ...condition.field },
      wideRange: hasWideRange(condition) || undefined,
    }));
    const isWanted = (layer: number, field: Field): boolean =>
      conditions.some((condition) => stack.layerOf[condition.item] === layer && condition.field === field);
    const extra = method === 'exact' ? [] : tupleFields(stack).filter(({ layer, field }) => !isWanted(layer, field));
    const key = placeKey([...wanted, ...extra]);
    const keySize = alignUp(
      key.reduce((sum, { size }) => sum + size, 0),
      method === 'exact' ? 8 : 16,
    );
    if (keySize > MAX_KEY_SIZE) {
      throw new FlowError(
        'item_num',
        `the pattern matches ${keySize} bytes of fields, and the limit is ${MAX_KEY_SIZE}`,
      );
    }
    const guards = pattern.flatMap((item, index) => definitionOf(item, index).guard ?? []);
    this.shape = { method, layers: stack.layers, guards, key, keySize };
    this.size = matchSize(this.shape);
    this.places = wanted.flatMap(({ field }) => key.filter((place) => place.field === field));
  }

  /** Writes into bytes that are zero. */
  write(conditions: readonly Condition[], bytes: Uint8Array, start: number): void {
    const { method, keySize } = this.shape;
    for (let n = 0; n < conditions.length; n++) {
      const { value, range, field } = conditions[n];
      const { at, size } = this.places[n];
      if (method === 'exact') {
        writeBytes(bytes, start + at, size, value);
        continue;
      }
      writeBytes(bytes, start + at, size, range?.mask ?? allOnes(field.width));
      writeBytes(bytes, start + keySize + at, size, value);
      writeBytes(bytes, start + 2 * keySize + at, size, range?.high ?? value);
    }
  }
}
