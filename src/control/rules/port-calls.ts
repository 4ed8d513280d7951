import type { RssState } from '../../flow/actions/rss.js';
import type { FlexDefinition } from '../../flow/headers/flex.js';
import { type FlexItem, type TunnelType, tunnelKey } from '../../flow/scope.js';
import type { RuleShape } from '../../flow/shape/match.js';
import { plural, registries } from '../registry.js';
import type { FlowEngine } from './flow-engine.js';

/** Actions that belong to no rule. */
export interface LooseActions {
  readonly shape: RuleShape;
  readonly data: Uint8Array;
}

/** What happens to the packets that no ingress rule gives a queue. */
export interface Fallback {
  isolation?: LooseActions;
  rss?: LooseActions & { readonly state: RssState };
}

export function portCalls(engine: FlowEngine) {
  const { memory, rules, shapes, references } = engine;
  const flexItems = registries<FlexItem & { definition: FlexDefinition }>('flex item');
  const tunnels = registries<TunnelType>('tunnel');
  const tunnelUsers = new Map<number, number>();
  const fallbacks: Fallback[] = [];
  let flexSerial = 0;

  /** A shape is plain data that has the names of its headers, whether a pattern or an action looks for them. */
  function isUsed({ header }: FlexItem): boolean {
    const shapes = new Set<object>([...rules.tables.values()].map(({ match }) => match));
    for (const index of rules.indexes) for (const rule of index) shapes.add(rules.shapeOf(rule).actions);
    for (const { miss } of rules.groups.all) if (miss) shapes.add(rules.shapeOf(miss).actions);
    return [...shapes].some((shape) => JSON.stringify(shape).includes(`"${header.name}"`));
  }

  /** Nothing holds the number of an isolated port's RSS settings, so they may have another by now. */
  function renumbered({ shape, data, state }: NonNullable<Fallback['rss']>): LooseActions {
    const copy = Buffer.from(data);
    for (const { kind, slot } of shape.actions.references)
      if (kind === 'rss') copy.writeUInt32LE(engine.rss.define(state).number, slot);
    return { shape, data: copy };
  }

  references.provide('tunnel', {
    acquire(id, { port }) {
      tunnels(port).get(id);
      tunnelUsers.set(tunnelKey(port, id), (tunnelUsers.get(tunnelKey(port, id)) ?? 0) + 1);
      return tunnelKey(port, id);
    },
    release: (key) => tunnelUsers.set(key, (tunnelUsers.get(key) ?? 0) - 1),
    identify: (key) => key % tunnelKey(1, 0),
  });

  return {
    describeHeaders: (port: number) => ({
      tunnel: tunnels(port).describe((type) => type),
      flex: flexItems(port).describe(({ definition }) => definition),
    }),
    /** The port must have no rules. */
    clearPort(port: number): void {
      for (const registry of [flexItems(port), tunnels(port)]) for (const id of registry.ids) registry.remove(id);
      fallbacks[port] = {};
    },

    nameFlexItem: (): string => `flex${++flexSerial}`,
    addFlexItem: (port: number, id: number, item: FlexItem, definition: FlexDefinition): number =>
      flexItems(port).add(id, () => ({ ...item, definition })),
    describeFlexItem: (port: number, id: number): FlexItem => flexItems(port).get(id),
    removeFlexItem(port: number, id: number): void {
      flexItems(port).remove(id, (item) => isUsed(item) && 'rules or tables');
      memory.catalogueChanged();
    },

    listTunnels: (port: number): { id: number; type: TunnelType }[] =>
      [...tunnels(port)].map(([id, type]) => ({ id, type })),
    describeTunnel: (port: number, id: number): TunnelType => tunnels(port).get(id),
    /** A port has one of each type, and their ids start at 1. */
    addTunnel(port: number, type: TunnelType, id?: number): number {
      const known = [...tunnels(port)].find(([, other]) => other === type);
      return known?.[0] ?? tunnels(port).add(id ?? (tunnels(port).size === 0 ? 1 : undefined), () => type, 0xffff);
    },
    removeTunnel(port: number, id: number): void {
      tunnels(port).remove(id, () => plural(tunnelUsers.get(tunnelKey(port, id)) ?? 0, 'rule'));
      memory.catalogueChanged();
    },

    describeFallback: (port: number): { isolated: boolean; rss?: RssState } => ({
      isolated: Boolean(fallbacks[port]?.isolation),
      rss: fallbacks[port]?.rss?.state,
    }),
    setFallback(port: number, change: Fallback): void {
      const next = { ...fallbacks[port], ...change };
      const chosen = next.isolation ?? (next.rss && renumbered(next.rss));
      rules.setMiss(
        rules.groups.fallbacks[port],
        port,
        chosen && { shape: shapes.define(chosen.shape), data: chosen.data },
      );
      fallbacks[port] = next;
    },
  };
}
