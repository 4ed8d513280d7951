/** Turns the live capture on and off. */

import { filterPart } from '../../compile/match/filter.js';
import { FlowError } from '../../flow/errors.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { CaptureRecord } from '../../memory/capture.js';
import { PACKET_RING_SIZE } from '../../memory/packet-ring.js';
import { ROOT, Root } from '../../memory/root.js';
import type { Services } from '../services.js';
import type { Part } from '../workers/parts.js';

export function captureCalls({ memory: { arena, heap }, parts }: Services, workers: () => readonly number[]) {
  let capture = 0;
  let filter: Part | undefined;

  function create(): number {
    const pairs = workers().flatMap((record) => [record, heap.allocate(PACKET_RING_SIZE)]);
    const record = heap.allocate(CaptureRecord.SIZE + pairs.length * 4);
    arena.set32(record, CaptureRecord.workers, workers().length);
    arena.u32.set(pairs, (record + CaptureRecord.rings.offset) >>> 2);
    return record;
  }

  return {
    /** Returns the record, which workers do not see before `openTap`. */
    prepareTap(point: number, port: number, shape: MatchShape, match: Uint8Array): number {
      if (arena.get32(ROOT, Root.capture)) throw new FlowError('state', 'another capture is running');
      capture ||= create();
      const previous = filter;
      const source = { filter: { shape, match } };
      filter = parts.acquire(
        parts.compile(JSON.stringify([shape, [...match]]), () => filterPart(source.filter), source),
      );
      arena.publish(capture, CaptureRecord.serial, arena.get32(capture, CaptureRecord.serial) + 1);
      arena.set32(capture, CaptureRecord.lost, 0);
      arena.set32(capture, CaptureRecord.point, point);
      arena.set32(capture, CaptureRecord.port, port);
      arena.publish(capture, CaptureRecord.filter, filter.number);
      if (previous) parts.release(previous);
      return capture;
    },
    openTap: (): void => arena.publish(ROOT, Root.capture, capture),
    closeTap: (): void => arena.publish(ROOT, Root.capture, 0),
  };
}
