/** Where a network card is in the machine: its NUMA node, and the CPUs that take its interrupts. */
import { existsSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Arena } from '../memory/arena.js';
import { libc, pointerInto, withPointer } from './libc.js';
import { interfaceFolder, namesIn, readAttribute } from './sysfs.js';

export const NUMA_CALLS = {
  x64: { mbind: 237, get_mempolicy: 239 },
  arm64: { mbind: 235, get_mempolicy: 236 },
};
const [MPOL_DEFAULT, MPOL_PREFERRED] = [0, 1];
const MOST_NODES = 1024;
/** What drivers call the interrupts that bring no packets. */
const HOUSEKEEPING = /config|async|misc|mgmnt|mbx|mbox/;

export interface NumaNode {
  readonly id: number;
  readonly cpus: readonly number[];
}

export interface Card {
  /** Undefined if the machine does not say. */
  readonly node?: NumaNode;
  /** A CPU is here once for each interrupt that it takes. */
  readonly interrupted: readonly number[];
}

function readCpuList(path: string): number[] {
  return [...(readAttribute(path) ?? '').matchAll(/(\d+)(?:-(\d+))?/g)].flatMap(([, first, last = first]) =>
    Array.from({ length: Number(last) - Number(first) + 1 }, (_, n) => Number(first) + n),
  );
}

function cpusOfInterrupt(number: string): number[] {
  // The folder has one of its own for each handler, and none for a vector that is not in use.
  const folder = `/proc/irq/${number}`;
  const handlers = namesIn(folder).filter((name) => existsSync(`${folder}/${name}/.`));
  return handlers.some((name) => !HOUSEKEEPING.test(name)) ? readCpuList(`${folder}/effective_affinity_list`) : [];
}

function cardsBelow(folder: string): Card[] {
  if (!existsSync(`${folder}/device`)) {
    const lowers = namesIn(folder).filter((name) => name.startsWith('lower_'));
    return lowers.flatMap((name) => cardsBelow(`${folder}/${name}`));
  }
  // A virtio or USB device hangs below the one that is on the machine's bus.
  let device = realpathSync(`${folder}/device`);
  while (device !== '/' && !existsSync(`${device}/numa_node`)) device = dirname(device);
  const id = Number(readAttribute(`${device}/numa_node`));
  const cpus = readCpuList(`/sys/devices/system/node/node${id}/cpulist`);
  const vectors = namesIn(`${device}/msi_irqs`);
  const line = Number(readAttribute(`${device}/irq`));
  const interrupts = vectors.length > 0 || !line ? vectors : [`${line}`];
  return [{ node: cpus.length > 0 ? { id, cpus } : undefined, interrupted: interrupts.flatMap(cpusOfInterrupt) }];
}

/** The card that an interface is, or those that it is built on. A veth has none. */
export function cardsOf(name: string): Card[] {
  const folder = interfaceFolder(name);
  return folder ? cardsBelow(folder) : [];
}

/**
 * Takes the arena's pages from one node while that has any, whichever thread touches them first. A policy that the
 * process was started with stands, and where the calls are forbidden the pages are only further away.
 */
export function preferNode(arena: Arena, node: number): void {
  const calls = NUMA_CALLS[process.arch as keyof typeof NUMA_CALLS];
  const [policy, nodes] = [new Int32Array(new ArrayBuffer(4)), new Uint8Array(new ArrayBuffer(MOST_NODES / 8))];
  withPointer(policy, (pointer) => libc.syscall(calls.get_mempolicy, pointer, 0, 0, 0, 0, 0));
  if (policy[0] !== MPOL_DEFAULT) return;
  nodes[node >> 3] = 1 << (node & 7);
  withPointer(nodes, (pointer) =>
    libc.syscall(calls.mbind, pointerInto(arena, 0), arena.size, MPOL_PREFERRED, pointer, MOST_NODES + 1, 0),
  );
}
