/** What the library can ask about the ports' traffic managers. */
import { schedulerModule } from '../compile/scheduler/index.js';
import { FlowError } from '../flow/errors.js';
import { Counter } from '../memory/counter-pool.js';
import type { Heap } from '../memory/heap.js';
import { COLORS, type ColorName } from '../memory/packet.js';
import { Port, portRecord } from '../memory/root.js';
import { MARKINGS, Node } from '../qos/scheduler-records.js';
import { levelOf, type NodeSettings, type TreeNode } from '../qos/tree.js';
import type { Datapath } from './datapath.js';
import type { FlowEngine } from './flow-engine.js';
import { MOST_SHOWN, type Overview } from './overview.js';
import { PortTraffic, type TrafficKind, type TrafficObjects } from './port-traffic.js';
import { TreeBuilder } from './tree-builder.js';

interface Amount {
  packets: number;
  bytes: number;
}

/** An inner node has no drops and no queue. */
export interface NodeCounts {
  sent: Amount;
  dropped: Record<ColorName, Amount>;
  queued: Amount;
}

export type Marking = (typeof MARKINGS)[number];

export function trafficCalls({ workshop, forms }: FlowEngine, datapath: Datapath, portCount: number, queues: number) {
  const heap: Heap = workshop.heap;
  const { arena } = heap;
  const reclaimer = workshop.createReclaimer(
    (address) => heap.free(address),
    datapath.plans.map(({ record }) => record),
  );
  const builders: TreeBuilder[] = [];
  const ports = Array.from({ length: portCount }, (_, port) => new PortTraffic(port, queues, () => publish(port)));
  /** By record, the counts as they were when they were last cleared. */
  const cleared = new Map<string, number[]>();
  let trees = 0;

  /** The ports that have trees share the frames for queues equally. */
  function publish(changed: number): void {
    const [before, withTrees] = [trees, ports.flatMap(({ running }, port) => (running.size > 0 ? port : []))];
    if (!builders[changed] && ports[changed].running.size + ports[changed].marks === 0) return;
    forms.post('scheduler', schedulerModule);
    for (const port of new Set([changed, ...(withTrees.length === before ? [] : withTrees)])) {
      builders[port] ??= new TreeBuilder(heap, reclaimer, queues, datapath.frames);
      builders[port].publish(
        ports[port].running,
        ports[port],
        ports[port].marks,
        datapath.queueFrames,
        1 / Math.max(1, withTrees.length),
      );
      arena.publish(portRecord(port), Port.scheduler, builders[port].scheduler);
    }
    trees = withTrees.length;
    datapath.wakeAll();
  }

  const calls = {
    addTrafficObject: <Kind extends TrafficKind>(
      port: number,
      kind: Kind,
      id: number,
      value: TrafficObjects[Kind],
    ): void => ports[port].add(kind, id, value),
    removeTrafficObject: (port: number, kind: TrafficKind, id: number): void => ports[port].remove(kind, id),
    addNodes(port: number, nodes: readonly (readonly [number, TreeNode])[]): void {
      let added = 0;
      try {
        for (; added < nodes.length; added++) ports[port].addNode(...nodes[added]);
      } catch (error) {
        for (const [id] of nodes.slice(0, added).reverse()) ports[port].removeNode(id);
        throw error;
      }
    },
    removeNode: (port: number, id: number): void => ports[port].removeNode(id),
    updateNode: (port: number, id: number, settings: NodeSettings): void => ports[port].updateNode(id, settings),
    commitTree: (port: number, clearOnFailure: boolean): void => ports[port].commit(clearOnFailure),

    readNode(port: number, id: number): TreeNode {
      const [node, tree] = [ports[port].node(id), ports[port].treeOf(id)];
      if (id < queues) return { ...node, level: levelOf(tree, node) };
      const priorities = [...tree.values()].reduce(
        (most, { parent, priority = 0 }) => (parent === id ? Math.max(most, priority + 1) : most),
        node.priorities ?? 1,
      );
      return { ...node, level: levelOf(tree, node), priorities };
    },

    waitingPackets: (): number => builders.reduce((sum, builder) => sum + builder.waiting, 0),

    setMarking(port: number, marking: Marking, colors: readonly ColorName[]): void {
      const shift = MARKINGS.indexOf(marking) * COLORS.length;
      const bits = colors.reduce((sum, color) => sum | (1 << COLORS.indexOf(color)), 0);
      ports[port].change(ports[port], { marks: (ports[port].marks & ~(7 << shift)) | (bits << shift) });
    },

    nodeCounts(port: number, id: number, clear: boolean): NodeCounts {
      ports[port].node(id);
      if (!ports[port].running.has(id)) throw new FlowError('state', `node ${id} has not been committed`);
      const record = builders[port].recordOf(id);
      const places = [Node.sentPackets.offset, ...COLORS.map((_, n) => Node.drops.offset + n * Counter.SIZE)];
      const totals = places.flatMap((offset) => [0, 1].map((word) => Number(arena.u64[(record + offset) / 8 + word])));
      const before = cleared.get(`${port} ${id} ${record}`) ?? [];
      if (clear) cleared.set(`${port} ${id} ${record}`, totals);
      const [sent, green, yellow, red] = places.map((_, n) => {
        const [packets, bytes] = [2 * n, 2 * n + 1].map((at) => totals[at] - (before[at] ?? 0));
        return { packets, bytes };
      });
      return {
        sent,
        dropped: { green, yellow, red },
        queued: { packets: arena.get32(record, Node.queuedPackets), bytes: arena.get32(record, Node.queuedBytes) },
      };
    },
  };

  function firstNodes(): Overview['nodes'] {
    const shown: Overview['nodes'] = [];
    const visit = (port: number, parent: number | undefined, level: number): void => {
      for (const [id, node] of ports[port].running) {
        if (shown.length === MOST_SHOWN) return;
        if (node.parent !== parent) continue;
        shown.push({ port, id, level, ...calls.nodeCounts(port, id, false) });
        if (id >= queues) visit(port, id, level + 1);
      }
    };
    for (const port of ports.keys()) visit(port, undefined, 0);
    return shown;
  }

  return { ...calls, firstNodes };
}
