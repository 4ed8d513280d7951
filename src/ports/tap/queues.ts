/** One read or write moves one frame, so a burst is a batch of them in one system call where io_uring is allowed. */

import {
  BATCH_SIZE,
  type Batch,
  type Operation,
  PlainBatch,
  UringBatch,
  type UringHandle,
} from '../../linux/io-uring.js';
import { Errno } from '../../linux/libc.js';
import type { Arena } from '../../memory/arena.js';
import { HEADROOM } from '../../memory/frame-pool.js';
import { type DropReason, Packet } from '../../memory/packet.js';
import { Port, portRecord } from '../../memory/root.js';
import { WorkerRecord } from '../../memory/worker-record.js';
import type { PortContext, Receiver, Transmitter } from '../port.js';
import { dropOnArrival } from '../port.js';

export interface TapHandle {
  readonly type: 'tap';
  readonly fd: number;
  readonly ring?: UringHandle;
}

/** An Ethernet header and two tags, and one byte that shows when the kernel has silently cut a frame short. */
const BEYOND_MTU = 14 + 8 + 1;
const FEWEST_READS = 2;

function batchFor(arena: Arena, { fd, ring }: TapHandle, operation: Operation): Batch {
  return ring ? new UringBatch(arena, ring, fd, operation) : new PlainBatch(arena, fd, operation);
}

export class TapReceiver implements Receiver {
  readonly patient = false;
  readonly ended = false;
  fd: number;
  private readonly batch: Batch;
  /** A read that finds nothing still costs time, so the batch follows the load. */
  private reads = FEWEST_READS;

  constructor(
    private readonly context: PortContext,
    private readonly port: number,
    handle: TapHandle,
  ) {
    this.fd = handle.fd;
    this.batch = batchFor(context.arena, handle, 'read');
  }

  receive(list: number, max: number): number {
    if (this.fd < 0) return 0;
    const { arena, frames, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    const size = frames.pool.classFor(Math.min(arena.get32(portRecord(this.port), Port.mtu), 0xffff) + BEYOND_MTU);
    const { capacity } = frames.pool.classes[size];
    const offered = frames.take(size, spare, Math.min(this.reads, max, BATCH_SIZE));
    for (let n = 0; n < offered; n++) {
      this.batch.add(arena.get32(arena.u32[(spare >>> 2) + n], Packet.buffer) + HEADROOM, capacity);
    }
    this.batch.run();

    let count = 0;
    let unused = 0;
    for (let n = 0; n < offered; n++) {
      const packet = arena.u32[(spare >>> 2) + n];
      const length = this.batch.results[n];
      if (length > 0) {
        arena.set32(packet, Packet.data, arena.get32(packet, Packet.buffer) + HEADROOM);
        arena.set32(packet, Packet.length, Math.min(length, capacity));
        arena.set32(packet, Packet.missing, 0);
        if (length < capacity) arena.u32[(list >>> 2) + count++] = packet;
        else dropOnArrival(this.context, this.port, spare + n * 4, capacity, 'rx-truncated');
      } else {
        arena.u32[(spare >>> 2) + unused++] = packet;
        // The device was deleted. Its descriptor would wake the worker for ever.
        if (length === -Errno.EBADFD || length === -Errno.EFAULT) this.fd = -1;
      }
    }
    frames.give(spare, unused);
    this.reads = count === offered ? Math.min(BATCH_SIZE, this.reads * 2) : count + FEWEST_READS;
    return count;
  }
}

function reasonFor(result: number, length: number): DropReason {
  if (result === -Errno.EIO || result === -Errno.EBADFD) return 'link-down';
  if (result === -Errno.EAGAIN) return 'tx-full';
  return length < 14 ? 'runt' : 'tx-error';
}

export class TapTransmitter implements Transmitter {
  private readonly batch: Batch;

  constructor(
    private readonly context: PortContext,
    private readonly port: number,
    handle: TapHandle,
  ) {
    this.batch = batchFor(context.arena, handle, 'write');
  }

  transmit(list: number, count: number): void {
    for (let done = 0; done < count; done += BATCH_SIZE)
      this.write(list + done * 4, Math.min(BATCH_SIZE, count - done));
  }

  tend(): boolean {
    return false;
  }

  private write(list: number, count: number): void {
    const { context, batch } = this;
    const { arena } = context;
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      batch.add(arena.get32(packet, Packet.data), arena.get32(packet, Packet.length));
    }
    batch.run();
    let sent = 0;
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      if (batch.results[n] > 0) arena.u32[(list >>> 2) + sent++] = packet;
      else context.drop(list + n * 4, 1, reasonFor(batch.results[n], arena.get32(packet, Packet.length)));
    }
    context.kernels.countSent(context.worker, this.port, list, sent);
    context.frames.give(list, sent);
  }
}
