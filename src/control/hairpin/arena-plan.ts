/** Divides the arena between the tables and everything else, which it need only do for the kernel path. */
import { wipePages } from '../../linux/pages.js';
import type { Arena } from '../../memory/arena.js';
import { Heap } from '../../memory/heap.js';
import { ROOT, Root } from '../../memory/root.js';
import { Slabs } from '../../memory/slabs.js';
import { SetupError } from '../../ports/errors.js';
import { isInterface } from '../../ports/spec.js';
import type { Settings } from '../options.js';
import { KernelMemory } from './kernel-memory.js';

export interface ArenaPlan {
  /** For rules and all that they lead to. */
  readonly tables: Heap;
  /** For frames, rings and the workers' records. */
  readonly heap: Heap;
  readonly kernel?: KernelMemory;
  /** Why there is no kernel path. `isFault` if one was wanted. */
  readonly absence?: { readonly reason: string; readonly isFault: boolean };
}

export function planArena(arena: Arena, { hairpin = 'auto', ports }: Settings): ArenaPlan {
  const undivided = (reason: string, isFault = false): ArenaPlan => {
    const heap = new Heap(
      arena,
      new Slabs(arena, ROOT + Root.SIZE, { wipe: (address, size) => wipePages(arena, address, size) }),
    );
    return { tables: heap, heap, absence: { reason, isFault } };
  };
  if (hairpin === 'off') return undivided('hairpin is off');
  if (hairpin === 'auto' && !ports.some(isInterface))
    return undivided('the forwarder started with no interface among its ports, and hairpin is not on');
  try {
    const kernel = new KernelMemory(arena);
    const slabs = new Slabs(arena, ROOT + Root.SIZE, kernel);
    for (const end of kernel.ends) slabs.fence(end);
    return { tables: new Heap(arena, slabs), heap: new Heap(arena, slabs, kernel.ends.at(-1)), kernel };
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    if (hairpin === 'on') throw new SetupError(`hairpin is on, but rules cannot run in the kernel: ${error.message}`);
    return undivided(error.message, true);
  }
}
