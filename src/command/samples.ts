/** Frames that patterns describe. */

import { isParts } from '../flow/conditions.js';
import { FlowError } from '../flow/errors.js';
import { buildHeaders } from '../flow/header-builder.js';
import { ITEMS, type Item } from '../flow/items/index.js';
import { layersBelow } from '../protocol/catalogue.js';
import { eth } from '../protocol/headers/ethernet.js';
import { tidy } from './journal.js';
import { parsePattern } from './pattern.js';
import type { Session } from './session.js';
import { CommandError, Words } from './words.js';

/** With the headers that the pattern implies below its first. */
export function sampleFrame(items: readonly Item[]): Uint8Array {
  const below = layersBelow(ITEMS.get(items[0]?.item)?.header ?? eth).map(
    ({ headers }) => ({ item: headers[0].name }) as Item,
  );
  return buildHeaders([...below, ...items]).bytes;
}

/** The item with the first value of each prefix or range. */
const lowestOf = (item: Item): Item =>
  Object.fromEntries(
    Object.entries(item).map(([field, match]) => [field, isParts(match) ? match.spec : match]),
  ) as Item;

const ORDINARY: Item[] = [
  { item: 'eth' },
  { item: 'ipv4', src: '192.0.2.1', dst: '198.51.100.1' },
  { item: 'udp', src: 1024, dst: 9 },
];

/** A frame for each scripted rule that a port's packets can meet, made of the headers of its pattern. */
export function samplesOfRules(session: Session, port: number): Uint8Array[] {
  const rows = session.forwarder.client.connection.call('rulesByAge');
  const frames: Uint8Array[] = [];
  for (let at = 0; at < rows.length; at += 2) {
    const all = tidy(session.journal.rules[rows[at]].get(rows[at + 1])?.text ?? '').split(' ');
    if (rows[at] !== port && all.includes('ingress')) continue;
    try {
      const items = parsePattern(new Words(all.slice(all.indexOf('pattern') + 1)), session)
        .filter(({ item }) => ITEMS.get(item)?.header)
        .map(lowestOf);
      const begun = items.every(({ item }, n) => item === ORDINARY[n]?.item);
      frames.push(sampleFrame(begun ? [...items, ...ORDINARY.slice(items.length)] : items));
    } catch (error) {
      // Not every pattern can be built: one may skip layers, or name a flex item.
      if (!(error instanceof FlowError || error instanceof CommandError)) throw error;
    }
  }
  return frames.length > 0 ? frames : [sampleFrame(ORDINARY)];
}
