/**
 * The two halves of an AF_XDP socket, which different workers may own: the RX and fill rings, and the TX and completion
 * rings. A frame in any of them is marked as lent, so that it can be found again when the socket closes.
 */

import { Errno, errno } from '../../linux/libc.js';
import {
  Descriptor,
  kickReceive,
  kickTransmit,
  XDP_CONSTANTS,
  XdpRing,
  type XdpRings,
} from '../../linux/xdp-socket.js';
import { MOST_AT_ONCE } from '../../memory/frame-cache.js';
import { type FrameClass, HEADROOM, STANDARD_FRAME } from '../../memory/frame-pool.js';
import { PAGE } from '../../memory/layout.js';
import { HOLDS_PACKET, Packet } from '../../memory/packet.js';
import { Port, portRecord } from '../../memory/root.js';
import { PortCounters, portCounters, WorkerRecord } from '../../memory/worker-record.js';
import { dropOnArrival, type PortContext, type Receiver, type Transmitter } from '../port.js';

export interface XdpHandle {
  readonly type: 'xdp';
  readonly fd: number;
  readonly rings: XdpRings;
  /** The UMEM. */
  readonly frames: FrameClass;
  readonly zeroCopy: boolean;
}

/** The most frames of one packet. The kernel allows 18 unless it was built otherwise. */
export const MOST_BUFFERS = 18;
const CONTINUES = XDP_CONSTANTS.XDP_PKT_CONTD;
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
    private readonly port: number,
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
    let [count, taken] = [0, 0];
    for (const waiting = this.rx.length; taken < waiting && count < max; ) {
      // The kernel publishes all the frames of a packet together.
      let buffers = 1;
      while (arena.get32(this.rx.waiting(taken + buffers - 1), Descriptor.options) & CONTINUES) buffers++;
      if (buffers === 1) arena.u32[(list >>> 2) + count++] = this.claim(taken);
      else if (this.gather(taken, buffers, list + count * 4)) count++;
      taken += buffers;
    }
    if (taken > 0) {
      this.rx.consume(taken);
      this.owed += taken;
      if (!this.handle.zeroCopy) kernels.finishChecksums(list, count);
    }
    // On every turn: if one refill found no frames, nothing would ever be received to prompt another.
    this.refill();
    if (count === 0 && this.fill.needsWakeup) kickReceive(this.fd);
    return count;
  }

  /** Takes the frame of the nth entry that waits. */
  private claim(nth: number): number {
    const { arena } = this.context;
    const { frames } = this.handle;
    const entry = this.rx.waiting(nth);
    const offset = arena.get32(entry, Descriptor.address);
    const packet = packetAt(frames, offset);
    arena.set32(packet, Packet.data, frames.frames + offset);
    arena.set32(packet, Packet.length, arena.get32(entry, Descriptor.length));
    arena.set32(packet, Packet.missing, 0);
    arena.set32(packet, Packet.lentTo, 0);
    return packet;
  }

  /** Copies a packet's buffers into one large frame, whose handle goes to `at`. False if there is none. */
  private gather(first: number, buffers: number, at: number): boolean {
    const { arena, frames, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    let length = 0;
    for (let n = 0; n < buffers; n++) {
      arena.u32[(spare >>> 2) + n] = this.claim(first + n);
      length += arena.get32(arena.u32[(spare >>> 2) + n], Packet.length);
    }
    if (frames.take(frames.pool.classFor(length), at, 1) === 0) {
      dropOnArrival(this.context, this.port, spare, length, 'no-frames');
      frames.give(spare + 4, buffers - 1);
      return false;
    }
    const packet = arena.u32[at >>> 2];
    let end = arena.get32(packet, Packet.buffer) + HEADROOM;
    arena.set32(packet, Packet.data, end);
    arena.set32(packet, Packet.length, length);
    arena.set32(packet, Packet.missing, 0);
    for (let n = 0; n < buffers; n++) {
      const part = arena.u32[(spare >>> 2) + n];
      const [data, size] = [arena.get32(part, Packet.data), arena.get32(part, Packet.length)];
      arena.u8.copyWithin(end, data, data + size);
      end += size;
    }
    frames.give(spare, buffers);
    return true;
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
  /** The kernel takes nothing from the ring while the interface is down. */
  private isDown = false;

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
    const room = this.isDown ? 0 : handle.rings.tx.size - this.outstanding;
    const firstLarge = context.frames.pool.classes[1].descriptors;
    let queued = 0;
    for (let at = list; at < list + count * 4; at += 4) {
      const packet = arena.u32[at >>> 2];
      const length = arena.get32(packet, Packet.length);
      if (length < ETHERNET_HEADER) context.drop(at, 1, 'runt');
      else if (queued + (packet < firstLarge ? 1 : Math.ceil(length / STANDARD_FRAME)) > room)
        context.drop(at, 1, this.isDown ? 'link-down' : 'tx-full');
      else if (packet < firstLarge) this.lend(queued++, packet, length, true);
      else queued += this.scatter(queued, at);
    }
    this.tx.produce(queued);
    this.outstanding += queued;
    this.tend();
  }

  tend(): boolean {
    if (this.outstanding === 0) return false;
    for (let kicks = 0; kicks < MAX_KICKS && this.tx.length > 0 && this.tx.needsWakeup; kicks++) {
      const cause = kickTransmit(this.handle.fd) === 0 ? 0 : errno();
      this.isDown = cause === Errno.ENETDOWN || cause === Errno.ENXIO;
      // EBUSY: the device dropped a packet, whose frame is the last to have come back.
      if (cause === Errno.EBUSY) this.reap(1);
      else if (cause !== Errno.EAGAIN) break;
    }
    this.reap(0);
    this.isDown &&= this.outstanding > 0;
    return this.outstanding > 0 && !this.isDown;
  }

  private lend(nth: number, packet: number, size: number, isLast: boolean): void {
    const { arena } = this.context;
    const entry = this.tx.vacant(nth);
    arena.set32(packet, Packet.lentTo, (this.handle.fd << 1) | (isLast ? HOLDS_PACKET : 0));
    arena.set32(entry, Descriptor.address, arena.get32(packet, Packet.data) - this.handle.frames.frames);
    arena.set32(entry, Descriptor.length, size);
    arena.set32(entry, Descriptor.options, isLast ? 0 : CONTINUES);
  }

  /** Only standard frames are in the UMEM, so a large one is copied into some. Returns how many it queued. */
  private scatter(nth: number, at: number): number {
    const { arena, frames, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    const [data, length] = [Packet.data, Packet.length].map((member) => arena.get32(arena.u32[at >>> 2], member));
    const buffers = Math.ceil(length / STANDARD_FRAME);
    const taken = frames.take(0, spare, buffers);
    if (taken < buffers) {
      frames.give(spare, taken);
      this.context.drop(at, 1, 'no-frames');
      return 0;
    }
    for (let n = 0, done = 0; n < buffers; n++, done += STANDARD_FRAME) {
      const [part, size] = [arena.u32[(spare >>> 2) + n], Math.min(STANDARD_FRAME, length - done)];
      arena.set32(part, Packet.data, arena.get32(part, Packet.buffer) + HEADROOM);
      arena.u8.copyWithin(arena.get32(part, Packet.data), data + done, data + done + size);
      arena.set32(part, Packet.length, size);
      this.lend(nth + n, part, size, n === buffers - 1);
    }
    frames.give(at, 1);
    return buffers;
  }

  private reap(dropped: number): void {
    const { context, completion } = this;
    const { arena, worker } = context;
    const spare = worker + WorkerRecord.spare.offset;
    for (let left = completion.length; left > 0; ) {
      const count = Math.min(left, MOST_AT_ONCE);
      let [packets, earlierParts] = [0, 0];
      for (let n = 0; n < count; n++) {
        const packet = packetAt(this.handle.frames, arena.get32(completion.waiting(n), Descriptor.address));
        const isLast = arena.get32(packet, Packet.lentTo) & HOLDS_PACKET;
        arena.set32(packet, Packet.lentTo, 0);
        arena.u32[(spare >>> 2) + packets] = packet;
        if (isLast) packets++;
        else {
          earlierParts += arena.get32(packet, Packet.length);
          context.frames.give(spare + packets * 4, 1);
        }
      }
      completion.consume(count);
      this.outstanding -= count;
      left -= count;
      const sent = left === 0 ? Math.max(0, packets - dropped) : packets;
      context.kernels.countSent(worker, this.port, spare, sent);
      if (sent === packets)
        context.kernels.add(portCounters(worker, this.port) + PortCounters.txBytes.offset, earlierParts);
      context.frames.give(spare, sent);
      if (sent < packets)
        context.drop(spare + sent * 4, 1, arena.get32(portRecord(this.port), Port.link) ? 'link-down' : 'tx-error');
    }
  }
}
