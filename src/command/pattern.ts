/** The grammar of a pattern, which follows from the definitions of the items. */
import { isParts } from '../flow/conditions.js';
import { ITEMS, type Item, type ItemDefinition, type Match } from '../flow/items.js';
import { allOnes, type Value } from '../protocol/values.js';
import { uintType, type Words } from './words.js';

const QUALIFIERS = ['is', 'spec', 'last', 'mask', 'prefix'] as const;
const SLASH = ['/'];
const FIELD_NAMES = new Map([...ITEMS.values()].map((item) => [item, Object.keys(item.fields)]));

type Fields = Record<string, Match<Value>>;

function parseField(words: Words, definition: ItemDefinition, name: string, item: Fields): void {
  const field = definition.fields[name];
  const qualifier = words.keyword(QUALIFIERS);
  const earlier: Match<Value> | undefined = item[name];
  if (qualifier === 'is' && earlier === undefined) {
    words.fill(item, name, field);
    return;
  }
  const value = words.value(qualifier === 'prefix' ? uintType(16) : field, qualifier === 'prefix' ? 'prefix' : name);
  const parts = isParts(earlier) ? earlier : earlier === undefined ? {} : { spec: earlier, mask: allOnes(field.width) };
  if (qualifier === 'spec' || qualifier === 'last') parts[qualifier] = value;
  else if (qualifier === 'prefix') Object.assign(parts, { prefix: Number(value), mask: undefined });
  else if (qualifier === 'mask') Object.assign(parts, { prefix: undefined, mask: value });
  else Object.assign(parts, { prefix: undefined, mask: allOnes(field.width), spec: value });
  item[name] = parts;
}

/** Reads `item / item / ... / end`. */
export function parsePattern(words: Words, terminator = 'end'): Item[] {
  const pattern: Item[] = [];
  const ending = [terminator];
  words.items.length = 0;
  while (!words.accept(ending)) {
    words.items.push(words.at);
    const definition = ITEMS.get(words.keyword(ITEMS, 'item')) as ItemDefinition;
    const item: Fields = { item: definition.name };
    while (!words.accept(SLASH)) {
      const name = words.accept(FIELD_NAMES.get(definition) as string[]);
      if (name) parseField(words, definition, name, item);
      else if (words.peek === terminator || ITEMS.has(words.peek ?? ''))
        words.fail(`expected "/" before "${words.peek}"`);
      else words.unexpected(`${definition.name} field`);
    }
    for (const name in item)
      words.lacksMasks ||= isParts(item[name]) && item[name].mask === undefined && item[name].prefix === undefined;
    pattern.push(item as Item);
  }
  return pattern;
}
