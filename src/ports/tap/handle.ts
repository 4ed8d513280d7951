import { type Batch, PlainBatch, UringBatch, type UringHandle } from '../../linux/io-uring.js';
import type { Arena } from '../../memory/arena.js';

/** One direction of one queue of a TAP device. */
export interface TapHandle {
  readonly type: 'tap';
  readonly fd: number;
  readonly ring?: UringHandle;
  /** Whether each frame comes behind a virtio header. */
  readonly offloads: boolean;
  /** The address of RECEIVER_MEMORY or TRANSMITTER_MEMORY bytes. */
  readonly memory: number;
}

export function batchFor(arena: Arena, { fd, ring }: TapHandle, operation: 'read' | 'write'): Batch {
  return ring ? new UringBatch(arena, ring, fd, operation) : new PlainBatch(arena, fd, operation);
}
