/** Turns a pattern's items into the layers of a walk from the start of the frame, filling in what is implied. */
import { ANY_IP, carries, ETHERNET, type Layer, layer, layersBelow } from '../protocol/catalogue.js';
import type { Header } from '../protocol/header.js';
import { eth } from '../protocol/headers/ethernet.js';
import { type Condition, definitionOf } from './conditions.js';
import { FlowError } from './errors.js';
import type { Item } from './items.js';

export interface Stack {
  readonly layers: Layer[];
  /** By item, the index of its layer, or -1 if it is not a header. */
  readonly layerOf: number[];
}

function implied(parent: Header | undefined, header: Header, item: number): readonly Layer[] {
  if (!parent) return layersBelow(header);
  if (carries(parent, header)) return [];
  if (parent.tunnel && carries(parent, eth)) return layersBelow(header);
  const missing = layersBelow(header).at(-1) ?? ETHERNET;
  const names = missing.headers.map(({ name }) => name).join(' or ');
  throw new FlowError('item', `${header.name} cannot follow ${parent.name}; it comes after ${names}`, { item });
}

/**
 * For relaxed matching: a layer on which nothing is matched is not checked. It remains only as far as is needed to find
 * a later one.
 */
export function relax({ layers, layerOf }: Stack, conditions: readonly Pick<Condition, 'item'>[]): Stack {
  const matched = new Set(conditions.map(({ item }) => layerOf[item]));
  const skipped = (n: number): boolean =>
    Boolean(layers[n - 1]?.headers[0].next?.skips?.includes(layers[n].headers[0].name));
  const kept = [...layers.keys()].filter((n) => matched.has(n) || (n < Math.max(...matched) && !skipped(n)));
  return {
    layers: kept.map((n) => (!matched.has(n) && ANY_IP.headers.includes(layers[n].headers[0]) ? ANY_IP : layers[n])),
    layerOf: layerOf.map((n) => kept.indexOf(n)),
  };
}

export function stackOf(pattern: readonly Item[], conditions: readonly Pick<Condition, 'item' | 'field'>[]): Stack {
  const layers: Layer[] = [];
  let parent: { header: Header; item: number } | undefined;
  const layerOf = pattern.map((given, item) => {
    const { header } = definitionOf(given, item);
    if (!header) return -1;
    const between = implied(parent?.header, header, item);
    // A port number is only a convention, so a rule may name another.
    const next = parent?.header.next;
    const anySelector = next?.space === 'udp' && conditions.some((c) => c.item === parent?.item && c.field === next.by);
    parent = { header, item };
    return layers.push(...between, anySelector ? { headers: [header], anySelector } : layer(header)) - 1;
  });
  return { layers, layerOf };
}
