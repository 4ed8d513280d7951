/**
 * The two halves of an AF_XDP socket, which different workers may own: the RX and fill rings, and the TX and completion
 * rings. A frame in any of them is marked as lent, so that it can be found again when the socket closes.
 */
import { Errno, errno } from '../../linux/libc.js';
import { Descriptor, kickReceive, kickTransmit, XdpRing, type XdpRings } from '../../linux/xdp-socket.js';
import { MOST_AT_ONCE } from '../../memory/frame-cache.js';
import { type FrameClass, HEADROOM } from '../../memory/frame-pool.js';
import { PAGE } from '../../memory/layout.js';
import { Packet } from '../../memory/packet.js';
import { WorkerRecord } from '../../memory/worker-record.js';
import type { PortContext, Receiver, Transmitter } from '../port.js';

export interface XdpHandle {
  readonly type: 'xdp';
  readonly fd: number;
  readonly rings: XdpRings;
  /** The UMEM. */
  readonly frames: FrameClass;
  readonly zeroCopy: boolean;
}

const MIN_REFILL = 32;
/** Before Linux 6.17 one kick sends 32 packets at most. */
const MAX_KICKS = 32;
const ETHERNET_HEADER = 14;

const packetAt = (frames: FrameClass, offset: number): number =>
  frames.descriptors + ((offset / PAGE) | 0) * Packet.SIZE;

export class XdpReceiver implements Receiver {
  readonly patient = false;
  readonly ended = false;
  readonly fd: number;
  private readonly rx: XdpRing;
  private readonly fill: XdpRing;
  /** Frames to give the kernel before it has a ring's worth again. */
  private owed: number;

  constructor(
    private readonly context: PortContext,
    private readonly handle: XdpHandle,
  ) {
    this.fd = handle.fd;
    this.rx = new XdpRing(context.arena, handle.rings.rx);
    this.fill = new XdpRing(context.arena, handle.rings.fill);
    this.owed = this.fill.room - this.rx.length;
    this.refill();
  }

  receive(list: number, max: number): number {
    const { arena, kernels } = this.context;
    const { frames, zeroCopy } = this.handle;
    const count = Math.min(max, this.rx.length);
    for (let n = 0; n < count; n++) {
      const entry = this.rx.waiting(n);
      const offset = arena.get32(entry, Descriptor.address);
      const packet = packetAt(frames, offset);
      arena.set32(packet, Packet.data, frames.frames + offset);
      arena.set32(packet, Packet.length, arena.get32(entry, Descriptor.length));
      arena.set32(packet, Packet.missing, 0);
      arena.set32(packet, Packet.lentTo, 0);
      arena.u32[(list >>> 2) + n] = packet;
    }
    if (count > 0) {
      this.rx.consume(count);
      this.owed += count;
      if (!zeroCopy) kernels.finishChecksums(list, count);
    }
    // On every turn: if one refill found no frames, nothing would ever be received to prompt another.
    this.refill();
    if (count === 0 && this.fill.needsWakeup) kickReceive(this.fd);
    return count;
  }

  private refill(): void {
    const { arena, frames, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    while (this.owed >= MIN_REFILL) {
      const count = frames.take(0, spare, Math.min(this.owed, this.fill.room, MOST_AT_ONCE));
      if (count === 0) return;
      for (let n = 0; n < count; n++) {
        const packet = arena.u32[(spare >>> 2) + n];
        arena.set32(packet, Packet.lentTo, this.fd << 1);
        arena.set32(
          this.fill.vacant(n),
          Descriptor.address,
          arena.get32(packet, Packet.buffer) - this.handle.frames.frames,
        );
      }
      this.fill.produce(count);
      this.owed -= count;
    }
  }
}

/** A packet counts as sent when the kernel hands its frame back. */
export class XdpTransmitter implements Transmitter {
  private readonly tx: XdpRing;
  private readonly completion: XdpRing;
  /** Kept within the size of the rings, so that neither can fill up. */
  private outstanding: number;

  constructor(
    private readonly context: PortContext,
    private readonly port: number,
    private readonly handle: XdpHandle,
  ) {
    this.tx = new XdpRing(context.arena, handle.rings.tx);
    this.completion = new XdpRing(context.arena, handle.rings.completion);
    this.outstanding = this.tx.length + this.completion.length;
  }

  transmit(list: number, count: number): void {
    const { context, handle } = this;
    const { arena } = context;
    const room = handle.rings.tx.size - this.outstanding;
    let queued = 0;
    for (let at = list; at < list + count * 4; at += 4) {
      const length = arena.get32(arena.u32[at >>> 2], Packet.length);
      if (length < ETHERNET_HEADER) context.drop(at, 1, 'runt');
      else if (queued === room || !this.moveIntoUmem(at)) context.drop(at, 1, 'tx-full');
      else {
        const packet = arena.u32[at >>> 2];
        const entry = this.tx.vacant(queued++);
        arena.set32(packet, Packet.lentTo, (handle.fd << 1) | 1);
        arena.set32(entry, Descriptor.address, arena.get32(packet, Packet.data) - handle.frames.frames);
        arena.set32(entry, Descriptor.length, length);
      }
    }
    this.tx.produce(queued);
    this.outstanding += queued;
    this.tend();
  }

  tend(): boolean {
    if (this.outstanding === 0) return false;
    for (let kicks = 0; kicks < MAX_KICKS && this.tx.length > 0 && this.tx.needsWakeup; kicks++) {
      if (kickTransmit(this.handle.fd) === 0) break;
      const cause = errno();
      // EBUSY: the device dropped a packet, whose frame is the last to have come back.
      if (cause === Errno.EBUSY) this.reap(1);
      else if (cause !== Errno.EAGAIN) break;
    }
    this.reap(0);
    return this.outstanding > 0;
  }

  /** Replaces a large frame in a list by a standard one. False if there is none. */
  private moveIntoUmem(at: number): boolean {
    const { arena, frames, worker } = this.context;
    const packet = arena.u32[at >>> 2];
    if (packet < frames.pool.classes[1].descriptors) return true;
    const spare = worker + WorkerRecord.spare.offset;
    if (frames.take(0, spare, 1) === 0) return false;
    const copy = arena.u32[spare >>> 2];
    const [data, length] = [arena.get32(packet, Packet.data), arena.get32(packet, Packet.length)];
    arena.set32(copy, Packet.data, arena.get32(copy, Packet.buffer) + HEADROOM);
    arena.set32(copy, Packet.length, length);
    arena.u8.copyWithin(arena.get32(copy, Packet.data), data, data + length);
    frames.give(at, 1);
    arena.u32[at >>> 2] = copy;
    return true;
  }

  private reap(dropped: number): void {
    const { context, completion } = this;
    const { arena, worker } = context;
    const spare = worker + WorkerRecord.spare.offset;
    for (let left = completion.length; left > 0; ) {
      const count = Math.min(left, MOST_AT_ONCE);
      for (let n = 0; n < count; n++) {
        const packet = packetAt(this.handle.frames, arena.get32(completion.waiting(n), Descriptor.address));
        arena.set32(packet, Packet.lentTo, 0);
        arena.u32[(spare >>> 2) + n] = packet;
      }
      completion.consume(count);
      this.outstanding -= count;
      left -= count;
      const sent = left === 0 ? count - dropped : count;
      context.kernels.countSent(worker, this.port, spare, sent);
      context.frames.give(spare, sent);
      if (sent < count) context.drop(spare + sent * 4, 1, 'tx-error');
    }
  }
}
