/** Turns a pattern template into a shape, and the patterns of its rules into values. */

import { FROM_APPLICATION } from '../../memory/packet.js';
import { crc } from '../../protocol/crc.js';
import { allOnes, tryInteger, type Value, type ValueType, writeBytes } from '../../protocol/values.js';
import { type Condition, ItemReader, overlaid, overlap, readItems } from '../conditions.js';
import { FlowError } from '../errors.js';
import { type ItemFields, isParts } from '../items/definition.js';
import type { Item } from '../items/index.js';
import { SOURCE_PORT } from '../items/metadata.js';
import type { Scope } from '../scope.js';
import { type KeyField, type MatchShape, matchSize } from '../shape/match.js';
import type { ItemOutline } from '../shape/outline.js';
import { hashOf, type PatternTemplate, type TableOptions } from '../templates.js';
import { layOutKey } from './key-layout.js';
import { relax, stackOf } from './layers.js';
import { writeTernary } from './pattern-plan.js';

/** Conditions that hold only the masks. One whose field may have a range spans everything. */
function readMasks(items: readonly ItemReader[]): Condition[] {
  return items.flatMap((item, index) => {
    if (item.definition.name === 'invert')
      throw new FlowError('item', 'a template cannot be inverted: use a plain rule', { item: index });
    const names = item.names();
    const masked = names.filter((name) => item.parts(name).mask !== undefined);
    return (masked.length > 0 || names.length === 0 ? masked : (item.definition.defaultMask ?? [])).flatMap((name) => {
      const field = item.definition.fields[name];
      const { mask = allOnes(field.width), last } = item.parts(name);
      return mask === 0n
        ? []
        : { item: index, name, field, value: 0, range: { mask, low: 0n, high: last ? mask : 0n } };
    });
  });
}

interface Target extends ValueType {
  readonly name: string;
  readonly at: number;
  readonly size: number;
}

export class PatternTemplatePlan {
  readonly shape: MatchShape;
  readonly size: number;
  readonly outline: readonly ItemOutline[];
  readonly ownPortOnly: boolean;
  private readonly names: readonly string[];
  private readonly masks: Condition[];
  private readonly places: KeyField[];
  /** By item, where each field that the template matches goes. */
  private readonly targets: Target[][];
  private readonly keyMask: Uint8Array;
  /** By item, what its settings come to, if it has any. */
  private readonly variants: (string | undefined)[];
  private readonly hashedBytes: number[];

  constructor(
    { pattern, relaxed }: PatternTemplate,
    private readonly scope: Scope,
    private readonly table: Partial<TableOptions> = {},
  ) {
    const items = readItems(pattern, scope, true);
    this.masks = readMasks(items);
    this.variants = items.map(({ definition }) => definition.variant);
    this.names = pattern.map(({ item }) => item);
    this.ownPortOnly = Boolean(table.ingress && table.transfer);
    const indexed = (table.insertion ?? 'pattern') !== 'pattern';
    const ranged = this.masks.find(({ range }) => range?.high);
    if (indexed && ranged) throw new FlowError('item_last', 'a table that places rules by index cannot match ranges');

    const strict = stackOf(items, this.masks);
    const port = this.ownPortOnly ? [{ item: pattern.length, name: 'port', field: SOURCE_PORT, value: 0 }] : [];
    const method = indexed ? 'indexed' : ranged ? 'ternary' : 'exact';
    const { shape, places, outline } = layOutKey(
      items,
      relaxed ? relax(strict, this.masks) : strict,
      [...this.masks, ...port],
      method,
    );
    [this.places, this.outline] = [places, outline];
    this.size = matchSize(shape);
    this.targets = pattern.map(() => []);
    this.keyMask = new Uint8Array(shape.keySize).fill(0xff);
    this.hashedBytes = this.masks.flatMap(({ item, name, field, range }, n) => {
      const { at, size } = places[n];
      // Fields have many hidden classes, and this has one.
      this.targets[item].push({ name, format: field.format, width: field.width, at, size });
      if (range && range.mask !== allOnes(field.width)) writeBytes(this.keyMask, at, size, range.mask);
      return Array.from({ length: size }, (_, byte) => at + byte).slice(-Math.ceil(field.width / 8));
    });

    const origin = {
      member: 'source',
      mask: FROM_APPLICATION,
      value: table.origin === 'wire' ? 0 : FROM_APPLICATION,
    } as const;
    const hash = { function: hashOf(table as TableOptions), bytes: this.hashedBytes };
    this.shape = {
      ...shape,
      guards: table.origin ? [...shape.guards, origin] : shape.guards,
      keyMask: !ranged && this.keyMask.some((byte) => byte !== 0xff) ? [...this.keyMask] : undefined,
      indexing: indexed ? { compares: table.insertion === 'index_with_pattern', hash } : undefined,
    };
  }

  /** Writes a rule's values into bytes that are zero. */
  write(pattern: readonly Item[], port: number, bytes: Uint8Array, start: number): void {
    const { names, shape } = this;
    if (pattern.length !== names.length) this.mismatch(Math.min(pattern.length, names.length));
    for (let index = 0; index < names.length; index++) {
      if (pattern[index].item !== names[index]) this.mismatch(index);
      if (
        shape.method === 'ternary' ||
        this.variants[index] !== undefined ||
        !this.writePlain(pattern[index] as ItemFields, index, bytes, start)
      ) {
        this.writeAny(new ItemReader(pattern[index], index, this.scope), bytes, start);
      }
    }
    if (shape.keyMask) for (let at = 0; at < shape.keySize; at++) bytes[start + at] &= this.keyMask[at];
    if (this.ownPortOnly)
      this.put({ item: -1, name: '', field: SOURCE_PORT, value: port }, this.masks.length, bytes, start);
  }

  /** The table's hash of a rule's values. */
  hash(pattern: readonly Item[]): number {
    const values = new Uint8Array(this.size);
    this.write(pattern, 0, values, 0);
    const bytes = this.hashedBytes.map((at) => values[at + (this.shape.method === 'ternary' ? this.shape.keySize : 0)]);
    const kind = hashOf(this.table as TableOptions);
    return kind === 'linear' ? bytes.reduce((sum, byte) => (sum << 8) | byte, 0) >>> 0 : crc(kind, bytes);
  }

  /** Fields of a rule that have no effect, because the template has no mask for them. */
  unmatched(pattern: readonly Item[]): FlowError[] {
    return pattern.flatMap((given, item) =>
      new ItemReader(given, item, this.scope)
        .names()
        .filter((name) => !this.targets[item].some((target) => target.name === name))
        .map(
          (field) =>
            new FlowError('item_spec', `the pattern template has no mask for ${given.item} ${field}`, { item, field }),
        ),
    );
  }

  /** The common case, in which every field is a plain value that the template matches. False if it is not. */
  private writePlain(item: ItemFields, index: number, bytes: Uint8Array, start: number): boolean {
    const targets = this.targets[index];
    for (const name in item) {
      if (name === 'item') continue;
      let n = 0;
      while (n < targets.length && targets[n].name !== name) n++;
      const value = n < targets.length ? tryInteger(targets[n], item[name] as Value) : undefined;
      if (value === undefined) return false;
      writeBytes(bytes, start + targets[n].at, targets[n].size, value);
    }
    return true;
  }

  private writeAny(item: ItemReader, bytes: Uint8Array, start: number): void {
    if (item.definition.variant !== this.variants[item.index])
      item.fail('item', 'settings', "must be the same as the template's");
    for (const name of item.names()) {
      const field = item.field(name);
      const allowed = this.masks.some(
        (mask) => mask.item === item.index && mask.range?.high && (mask.name === name || overlap(mask.field, field)),
      );
      if (!allowed && isParts(item.fields[name]) && item.parts(name).last) {
        item.fail('item_last', name, 'can have a range only if the pattern template gives it a last');
      }
    }
    for (const [n, condition] of this.masks.entries()) {
      if (condition.item !== item.index) continue;
      const { name, field } = condition;
      const mask = condition.range?.mask ?? 0n;
      const [spec, last] = [overlaid(item, field, 'spec', name), overlaid(item, field, 'last', name)];
      const [low, high] = [spec & mask, (last || spec) & mask];
      if (high < low) item.fail('item_last', name, 'has a last value below its spec');
      this.put({ ...condition, value: low, range: { mask, low, high } }, n, bytes, start);
    }
  }

  private put(condition: Condition, n: number, bytes: Uint8Array, start: number): void {
    if (this.shape.method === 'ternary') writeTernary(condition, this.places[n], this.shape.keySize, bytes, start);
    else writeBytes(bytes, start + this.places[n].at, this.places[n].size, condition.value);
  }

  private mismatch(item: number): never {
    throw new FlowError('item', `the pattern must have its template's items: ${this.names.join(' / ') || 'none'}`, {
      item,
    });
  }
}
