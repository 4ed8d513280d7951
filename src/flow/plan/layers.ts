/** Turns a pattern's items into the layers of a walk from the start of the frame, filling in what is implied. */
import { ANY_IP, carries, headerNamed, type Layer, layer, layersBelow } from '../../protocol/catalogue.js';
import type { Header } from '../../protocol/header.js';
import { eth } from '../../protocol/headers/ethernet.js';
import { mpls } from '../../protocol/headers/others.js';
import type { Condition, ItemReader } from '../conditions.js';
import { FlowError } from '../errors.js';

export interface Stack {
  readonly layers: Layer[];
  /** By item, the index of its layer, or -1 if it is not a header. */
  readonly layerOf: number[];
}

function implied(parent: Header | undefined, header: Header, item: number): readonly Layer[] {
  if (!parent) return layersBelow(header);
  if (carries(parent, header)) return [];
  if ((parent.tunnel || parent === mpls) && carries(parent, eth)) return layersBelow(header);
  if (header.inputs) {
    throw new FlowError(
      'item',
      `the flex item has no input link from ${parent.name}, only from ${header.inputs.map((input) => input.header).join(' and ')}`,
      { item },
    );
  }
  const names =
    layersBelow(header)
      .at(-1)
      ?.headers.map(({ name }) => name)
      .join(' or ') ?? 'a tunnel';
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

function checkTunnelMode(
  { definition: { flexMode }, index }: ItemReader,
  earlier: readonly Layer[],
  header: Header,
): void {
  const inner = earlier.some(({ headers }) => headers[0].tunnel);
  const repeated = earlier.some(({ headers }) => headers[0].name === header.name);
  const problem =
    (flexMode === 'outer' && inner && 'only before a tunnel') ||
    (flexMode === 'inner' && !inner && 'only inside a tunnel') ||
    (flexMode && flexMode !== 'multi' && repeated && 'only once in a packet');
  if (problem) throw new FlowError('item', `by its tunnel mode, the flex item comes ${problem}`, { item: index });
}

export function stackOf(items: readonly ItemReader[], conditions: readonly Pick<Condition, 'item' | 'field'>[]): Stack {
  const layers: Layer[] = [];
  let parent: { header: Header; item: number } | undefined;
  /** After `raw` or `any`, what is known of where the next header is. */
  let loose: Partial<Layer> | undefined;

  function addHeader(item: ItemReader, header: Header): void {
    checkTunnelMode(item, layers, header);
    const alternatives = layer(header, ...(header.alsoMatches ?? []).map(headerNamed));
    // A port number is only a convention, so a rule may name another.
    const next = parent?.header.next;
    const namesPort =
      next?.space === 'udp' && !header.inputs && conditions.some((c) => c.item === parent?.item && c.field === next.by);
    if (loose) layers.push({ ...alternatives, ...loose });
    else if (header.kindOf && header.kindOf === parent?.header.name) layers[layers.length - 1] = alternatives;
    else
      layers.push(
        ...implied(parent?.header, header, item.index),
        namesPort ? { ...alternatives, anySelector: true } : alternatives,
      );
    [parent, loose] = [{ header, item: item.index }, undefined];
  }

  const layerOf = items.map((item) => {
    const { header, part, name, walk } = item.definition;
    if (walk) {
      layers.push(...walk.layers);
      loose = walk.next;
      return walk.layers.length > 0 ? layers.length - 1 : -1;
    }
    if (header) addHeader(item, header);
    else if (!part) return -1;
    else if (!part.partOf.includes(parent?.header.name ?? '') || loose) {
      throw new FlowError('item', `${name} comes after ${part.partOf.join(' or ')}`, { item: item.index });
    } else if (part.locator) {
      const last = layers[layers.length - 1];
      layers[layers.length - 1] = { ...last, needs: [...(last.needs ?? []), part.locator] };
    }
    return layers.length - 1;
  });
  return { layers, layerOf };
}
