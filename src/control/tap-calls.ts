/** Turns the live capture on and off. */

import { filterPart } from '../compile/filter.js';
import { FlowError } from '../flow/errors.js';
import type { MatchShape } from '../flow/shape.js';
import { PACKET_RING_SIZE } from '../memory/packet-ring.js';
import { ROOT, Root } from '../memory/root.js';
import { TapRecord } from '../memory/tap.js';
import type { Commons } from './commons.js';
import type { Part } from './parts.js';

export function tapCalls({ workshop: { arena, heap }, parts }: Commons, workers: () => readonly number[]) {
  let tap = 0;
  let filter: Part | undefined;

  function create(): number {
    const pairs = workers().flatMap((record) => [record, heap.allocate(PACKET_RING_SIZE)]);
    const record = heap.allocate(TapRecord.SIZE + pairs.length * 4);
    arena.set32(record, TapRecord.workers, workers().length);
    arena.u32.set(pairs, (record + TapRecord.rings.offset) >>> 2);
    return record;
  }

  return {
    /** Returns the record, which workers do not see before `openTap`. */
    prepareTap(point: number, port: number, shape: MatchShape, match: Uint8Array): number {
      if (arena.get32(ROOT, Root.tap)) throw new FlowError('state', 'another capture is running');
      tap ||= create();
      const previous = filter;
      filter = parts.acquire(parts.compile(JSON.stringify([shape, [...match]]), () => filterPart(shape, match)));
      arena.publish(tap, TapRecord.serial, arena.get32(tap, TapRecord.serial) + 1);
      arena.set32(tap, TapRecord.lost, 0);
      arena.set32(tap, TapRecord.point, point);
      arena.set32(tap, TapRecord.port, port);
      arena.publish(tap, TapRecord.filter, filter.number);
      if (previous) parts.release(previous);
      return tap;
    },
    openTap: (): void => arena.publish(ROOT, Root.tap, tap),
    closeTap: (): void => arena.publish(ROOT, Root.tap, 0),
  };
}
