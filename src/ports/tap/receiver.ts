/**
 * One read moves one frame, so a burst is a batch of them in one system call where io_uring is allowed. Any read may
 * bring 64 KB, so they go to slots of the receiver's own, and are copied into frames from there.
 */

import { BATCH_SIZE, type Batch } from '../../linux/io-uring.js';
import { Errno } from '../../linux/libc.js';
import { HEADROOM, staggerOf } from '../../memory/frames/pool.js';
import { CACHE_LINE } from '../../memory/layout.js';
import { Flag, Packet } from '../../memory/packet.js';
import { BURST } from '../../memory/worker-record.js';
import type { PortContext, Receiver } from '../port.js';
import { batchFor, type TapHandle } from './handle.js';
import { Offload, VirtioHeader } from './offload.js';

/** The longest frame and its virtio header. The odd line keeps slots out of each other's sets in the cache. */
const SLOT = 2 ** 16 + 5 * CACHE_LINE;
export const RECEIVER_MEMORY = BATCH_SIZE * SLOT;
const FEWEST_READS = 2;
/** So that a batch is still in the cache when it is copied. */
const MOST_BYTES = 2 ** 17;

export class TapReceiver implements Receiver {
  readonly patient = false;
  readonly ended = false;
  fd: number;
  private readonly batch: Batch;
  private readonly offload: Offload;
  private readonly headerSize: number;
  /** A read that finds nothing still costs time, so the batch follows the load. */
  private reads = FEWEST_READS;
  /** The slots of the last batch, the one that is being unpacked, and how much of its payload has been. */
  private filled = 0;
  private slot = 0;
  private done = 0;
  /** The bytes that each segment of that slot repeats. */
  private headers = 0;
  /** By place in the last burst. */
  private readonly isSegment = new Uint8Array(BURST);

  constructor(
    private readonly context: PortContext,
    private readonly handle: TapHandle,
  ) {
    this.fd = handle.fd;
    this.batch = batchFor(context.arena, handle, 'read');
    this.offload = new Offload(context.arena, context.kernels);
    this.headerSize = handle.offloads ? VirtioHeader.SIZE : 0;
  }

  receive(list: number, max: number): number {
    if (this.slot === this.filled && this.fd >= 0) this.read();
    let count = 0;
    while (count < max && this.slot < this.filled) {
      const length = this.batch.results[this.slot] - this.headerSize;
      if (length <= 0) this.slot++;
      else if (this.unpack(list, count, length)) count++;
      else break;
    }
    return count;
  }

  label(list: number, count: number): void {
    const { arena } = this.context;
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      if (this.isSegment[n]) arena.set16(packet, Packet.flags, arena.get16(packet, Packet.flags) | Flag.segment);
    }
  }

  private read(): void {
    const { batch, reads } = this;
    for (let n = 0; n < reads; n++) batch.add(this.handle.memory + n * SLOT, SLOT);
    batch.run();
    let [frames, bytes] = [0, 1];
    for (let n = 0; n < reads; n++) {
      const result = batch.results[n];
      // The device was deleted. Its descriptor would wake the worker for ever.
      if (result === -Errno.EBADFD || result === -Errno.EFAULT) this.fd = -1;
      if (result <= 0) continue;
      frames++;
      bytes += result;
    }
    this.slot = 0;
    this.filled = reads;
    const wanted = Math.min(
      frames === reads ? reads * 2 : frames + FEWEST_READS,
      ((MOST_BYTES * frames) / bytes) | 0,
      BATCH_SIZE,
    );
    this.reads = Math.max(FEWEST_READS, wanted);
  }

  /** Makes the slot's next packet the nth of a list. False if there is no frame for it yet. */
  private unpack(list: number, nth: number, length: number): boolean {
    const { arena, frames, kernels } = this.context;
    const header = this.handle.memory + this.slot * SLOT;
    if (this.done === 0 && this.headerSize > 0) this.headers = this.offload.examine(header, length);
    const { headers } = this;
    const isCut = headers > 0 && headers < length;
    const size = isCut ? Math.min(arena.get16(header, VirtioHeader.segmentSize), length - headers - this.done) : 0;
    const whole = isCut ? headers + size : length;
    if (frames.take(frames.pool.classFor(whole), list + nth * 4, 1) === 0) return false;

    const packet = arena.u32[(list >>> 2) + nth];
    const data = arena.get32(packet, Packet.buffer) + HEADROOM + staggerOf(packet, whole);
    arena.set32(packet, Packet.data, data);
    arena.set32(packet, Packet.length, whole);
    arena.set32(packet, Packet.missing, 0);
    this.isSegment[nth] = isCut ? 1 : 0;
    if (isCut) this.offload.cut(header, length, this.done, size, data);
    else {
      kernels.copy(data, header + this.headerSize, length);
      if (this.headerSize > 0) this.offload.finishChecksum(header, data, length);
    }
    this.done = isCut && headers + this.done + size < length ? this.done + size : 0;
    if (this.done === 0) this.slot++;
    return true;
  }
}
