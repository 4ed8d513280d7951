/** What the library can ask about the things that a port has besides rules: flex items, tunnels, isolation and RSS. */
import { entropyModule } from '../compile/runtime/index.js';
import type { RssState } from '../flow/actions/rss.js';
import type { FlexItem } from '../flow/flex.js';
import { type TunnelType, tunnelKey } from '../flow/scope.js';
import type { EntropyField, Form } from '../flow/shape.js';
import { Packet } from '../memory/packet.js';
import { instantiate, optimise } from '../wasm/module.js';
import type { FlowEngine } from './flow-engine.js';
import { plural, registries } from './registry.js';

/** Actions that belong to no rule. */
export interface LooseActions {
  readonly form: Form;
  readonly data: Uint8Array;
}

/** What happens to the packets that no ingress rule gives a queue. */
export interface Fallback {
  isolation?: LooseActions;
  rss?: LooseActions & { readonly state: RssState };
}

export function portCalls(engine: FlowEngine) {
  const { workshop, rules, forms, references, interned } = engine;
  const { arena, heap } = workshop;
  const flexItems = registries<FlexItem>('flex item');
  const tunnels = registries<TunnelType>('tunnel');
  const tunnelUsers = new Map<number, number>();
  const fallbacks: Fallback[] = [];
  let flexSerial = 0;
  let entropy: Record<EntropyField, (packet: number) => number> | undefined;

  references.provide('tunnel', {
    acquire(id, { port }) {
      tunnels(port).get(id);
      tunnelUsers.set(tunnelKey(port, id), (tunnelUsers.get(tunnelKey(port, id)) ?? 0) + 1);
      return tunnelKey(port, id);
    },
    release: (key) => tunnelUsers.set(key, (tunnelUsers.get(key) ?? 0) - 1),
  });

  return {
    intern: (value: unknown): number => interned.add(value),

    nameFlexItem: (): string => `flex${++flexSerial}`,
    addFlexItem: (port: number, id: number, item: FlexItem): number => flexItems(port).add(id, () => item),
    describeFlexItem: (port: number, id: number): FlexItem => flexItems(port).get(id),
    removeFlexItem(port: number, id: number): void {
      const isUsed = ({ header }: FlexItem): boolean =>
        [...rules.tables.values()].some(({ match }) =>
          match.layers.some(({ headers }) => headers[0].name === header.name),
        );
      flexItems(port).remove(id, (item) => isUsed(item) && 'rules or tables');
      workshop.catalogueChanged();
    },

    listTunnels: (port: number): { id: number; type: TunnelType }[] =>
      [...tunnels(port)].map(([id, type]) => ({ id, type })),
    describeTunnel: (port: number, id: number): TunnelType => tunnels(port).get(id),
    /** A port has one of each type, and their ids start at 1. */
    addTunnel(port: number, type: TunnelType): number {
      const known = [...tunnels(port)].find(([, other]) => other === type);
      return known?.[0] ?? tunnels(port).add(tunnels(port).size === 0 ? 1 : undefined, () => type);
    },
    removeTunnel(port: number, id: number): void {
      tunnels(port).remove(id, () => plural(tunnelUsers.get(tunnelKey(port, id)) ?? 0, 'rule'));
      workshop.catalogueChanged();
    },

    encapsulationEntropy(field: EntropyField, frame: Uint8Array): number {
      entropy ??= instantiate<NonNullable<typeof entropy>>(optimise(entropyModule()), { memory: arena.memory });
      const packet = heap.allocate(Packet.SIZE + frame.length);
      arena.u8.set(frame, packet + Packet.SIZE);
      arena.set32(packet, Packet.data, packet + Packet.SIZE);
      arena.set32(packet, Packet.length, frame.length);
      const value = entropy[field](packet);
      heap.free(packet);
      return value;
    },

    describeFallback: (port: number): { isolated: boolean; rss?: RssState } => ({
      isolated: Boolean(fallbacks[port]?.isolation),
      rss: fallbacks[port]?.rss?.state,
    }),
    setFallback(port: number, change: Fallback): void {
      const next = { ...fallbacks[port], ...change };
      const chosen = next.isolation ?? next.rss;
      rules.setMiss(
        rules.groups.fallbacks[port],
        port,
        chosen && { form: forms.define(chosen.form), data: chosen.data },
      );
      fallbacks[port] = next;
    },
  };
}
