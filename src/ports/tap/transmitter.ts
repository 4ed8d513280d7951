/** One write moves one frame, or one run of TCP segments. A burst is a batch of them. */

import { BATCH_SIZE, type Batch, Iovec } from '../../linux/io-uring.js';
import { Errno } from '../../linux/libc.js';
import { type DropReason, Packet } from '../../memory/packet.js';
import { eth } from '../../protocol/headers/ethernet.js';
import type { PortContext, Transmitter } from '../port.js';
import { batchFor, type TapHandle } from './handle.js';
import { Offload, VirtioHeader } from './offload.js';

/** A virtio header for each write of a batch, and then the vectors: one for each header and each packet. */
const HEADER_ROOM = 16;
const VECTORS = BATCH_SIZE * HEADER_ROOM;
export const TRANSMITTER_MEMORY = VECTORS + 2 * BATCH_SIZE * Iovec.SIZE;

function reasonFor(result: number, length: number): DropReason {
  if (result === -Errno.EIO || result === -Errno.EBADFD) return 'link-down';
  if (result === -Errno.EAGAIN) return 'tx-full';
  return length < eth.size ? 'runt' : 'tx-error';
}

export class TapTransmitter implements Transmitter {
  private readonly batch: Batch;
  private readonly offload: Offload;
  /** By write, how many packets it has. */
  private readonly runs = new Uint8Array(BATCH_SIZE);
  private vector = 0;

  constructor(
    private readonly context: PortContext,
    private readonly port: number,
    private readonly handle: TapHandle,
  ) {
    this.batch = batchFor(context.arena, handle, 'write');
    this.offload = new Offload(context.arena, context.kernels);
  }

  transmit(list: number, count: number): void {
    const whole = this.dropCutShort(list, count);
    for (let done = 0; done < whole; done += BATCH_SIZE)
      this.write(list + done * 4, Math.min(BATCH_SIZE, whole - done));
  }

  tend(): boolean {
    return false;
  }

  /** Bytes that a capture never held cannot be sent. Returns how many packets stay in the list. */
  private dropCutShort(list: number, count: number): number {
    const { arena } = this.context;
    let kept = 0;
    for (let at = list; at < list + count * 4; at += 4) {
      const packet = arena.u32[at >>> 2];
      if (arena.get32(packet, Packet.missing) === 0) arena.u32[(list >>> 2) + kept++] = packet;
      else this.context.drop(at, 1, 'cut-short');
    }
    return kept;
  }

  private write(list: number, count: number): void {
    const { context, batch, runs } = this;
    const { arena } = context;
    let writes = 0;
    this.vector = this.handle.memory + VECTORS;
    for (let n = 0; n < count; n += runs[writes++]) runs[writes] = this.add(list + n * 4, count - n, writes);
    batch.run();

    let sent = 0;
    for (let write = 0, at = list; write < writes; write++) {
      for (const end = at + runs[write] * 4; at < end; at += 4) {
        const packet = arena.u32[at >>> 2];
        if (batch.results[write] > 0) arena.u32[(list >>> 2) + sent++] = packet;
        else context.drop(at, 1, reasonFor(batch.results[write], arena.get32(packet, Packet.length)));
      }
    }
    context.kernels.countSent(context.worker, this.port, list, sent);
    context.frames.give(list, sent);
  }

  /** Adds the nth write of the batch, and returns how many of the packets it takes. */
  private add(list: number, most: number, nth: number): number {
    const { arena } = this.context;
    const first = arena.u32[list >>> 2];
    const data = arena.get32(first, Packet.data);
    if (!this.handle.offloads) {
      this.batch.add(data, arena.get32(first, Packet.length));
      return 1;
    }
    const header = this.handle.memory + nth * HEADER_ROOM;
    const count = this.offload.join(list, most, header);
    if (count === 1 && data - arena.get32(first, Packet.buffer) >= VirtioHeader.SIZE) {
      for (let n = 1; n <= VirtioHeader.SIZE; n++) arena.u8[data - n] = 0;
      this.batch.add(data - VirtioHeader.SIZE, arena.get32(first, Packet.length) + VirtioHeader.SIZE);
      return 1;
    }
    if (count === 1) arena.u8.fill(0, header, header + VirtioHeader.SIZE);
    const vectors = this.vector;
    this.gather(header, VirtioHeader.SIZE);
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      const skipped = n === 0 ? 0 : arena.get16(header, VirtioHeader.headerLength);
      this.gather(arena.get32(packet, Packet.data) + skipped, arena.get32(packet, Packet.length) - skipped);
    }
    this.batch.addVectors(vectors, count + 1);
    return count;
  }

  private gather(address: number, length: number): void {
    this.batch.point(this.vector, address);
    this.context.arena.set32(this.vector, Iovec.length, length);
    this.vector += Iovec.SIZE;
  }
}
