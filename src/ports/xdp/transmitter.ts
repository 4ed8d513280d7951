/** A socket's TX and completion rings. */
import { Errno, errno } from '../../linux/libc.js';
import { Descriptor, kickTransmit, XdpRing } from '../../linux/xdp/socket.js';
import type { Arena } from '../../memory/arena.js';
import { MOST_AT_ONCE } from '../../memory/frames/cache.js';
import { STANDARD_FRAME } from '../../memory/frames/pool.js';
import { Extras, Flag, HOLDS_PACKET, Packet } from '../../memory/packet.js';
import { Port, portRecord } from '../../memory/root.js';
import { PortCounters, portCounters, WorkerRecord } from '../../memory/worker-record.js';
import { countDrop, type PortContext, type Transmitter } from '../port.js';
import { CONTINUES, type FrameSource, gather, makeRoom, packetAt, sourceFor, type XdpHandle } from './handle.js';

/** Before Linux 6.17 one kick sends 32 packets at most. */
const MAX_KICKS = 32;
const ETHERNET_HEADER = 14;
/** Without the FCS. Drivers pad what their cards cannot send, but not in zero-copy mode: Intel's need 17 bytes. */
const ETHERNET_MINIMUM = 60;

/** What a capture says of a packet that is dropped. */
function copyOrigin(arena: Arena, to: number, from: number): void {
  const extras = arena.get16(from, Packet.flags) & Flag.extras;
  arena.set16(to, Packet.rxPort, arena.get16(from, Packet.rxPort));
  arena.set16(to, Packet.flags, extras);
  if (extras) arena.copyWords(arena.get32(to, Packet.extras), arena.get32(from, Packet.extras), Extras.SIZE);
}

/** A packet counts as sent when the kernel hands its frame back. */
export class XdpTransmitter implements Transmitter {
  private readonly tx: XdpRing;
  private readonly completion: XdpRing;
  private readonly umem: FrameSource;
  /** The length to which a frame is padded. */
  private readonly shortest: number;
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
    this.umem = sourceFor(context, handle);
    this.shortest = handle.zeroCopy ? ETHERNET_MINIMUM : 0;
    this.outstanding = this.tx.length + this.completion.length;
  }

  transmit(list: number, count: number): void {
    const { context, handle, shortest } = this;
    const { arena } = context;
    const room = this.isDown ? 0 : handle.rings.tx.size - this.outstanding;
    // The handles below this are of frames in the UMEM.
    const firstOutside = handle.isShared ? context.frames.pool.classes[1].descriptors : 0;
    let queued = handle.isShared ? 0 : this.copyRun(list, Math.min(count, room));
    for (let at = list + queued * 4; at < list + count * 4; at += 4) {
      const packet = arena.u32[at >>> 2];
      const length = arena.get32(packet, Packet.length);
      const goesAsItIs = packet < firstOutside && length >= shortest;
      if (length < ETHERNET_HEADER) context.drop(at, 1, 'runt');
      else if (arena.get32(packet, Packet.missing) > 0) context.drop(at, 1, 'cut-short');
      else if (queued + (goesAsItIs ? 1 : Math.ceil(length / STANDARD_FRAME)) > room)
        context.drop(at, 1, this.isDown ? 'link-down' : 'tx-full');
      else if (goesAsItIs) this.lend(queued++, packet, length, true);
      else queued += this.copyIn(queued, at);
    }
    this.tx.produce(queued);
    this.outstanding += queued;
    this.tend();
  }

  tend(): boolean {
    if (this.outstanding === 0) return false;
    if (this.handle.busyPolls && !this.tx.needsWakeup) kickTransmit(this.handle.fd);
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

  /** Copies the first packets, as far as each is whole and fills one frame, and frees their own. Returns how many it queued. */
  private copyRun(list: number, most: number): number {
    const { arena, frames, kernels, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    let run = 0;
    for (; run < most; run++) {
      const packet = arena.u32[(list >>> 2) + run];
      const length = arena.get32(packet, Packet.length);
      if (length < ETHERNET_MINIMUM || length > STANDARD_FRAME || arena.get32(packet, Packet.missing) > 0) break;
    }
    const count = this.umem.take(0, spare, run);
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      const copy = arena.u32[(spare >>> 2) + n];
      const length = arena.get32(packet, Packet.length);
      kernels.copy(makeRoom(arena, copy, length) | 0, arena.get32(packet, Packet.data) | 0, length);
      copyOrigin(arena, copy, packet);
      this.lend(n, copy, length, true);
    }
    frames.give(list, count);
    return count;
  }

  /** Copies a packet into frames of the UMEM, and frees its own. Returns how many it queued. */
  private copyIn(nth: number, at: number): number {
    const { arena, frames, kernels, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    const packet = arena.u32[at >>> 2];
    const data = arena.get32(packet, Packet.data);
    const length = arena.get32(packet, Packet.length);
    const buffers = Math.ceil(length / STANDARD_FRAME);
    const taken = this.umem.take(0, spare, buffers);
    if (taken < buffers) {
      this.umem.give(spare, taken);
      this.context.drop(at, 1, 'no-frames');
      return 0;
    }
    for (let n = 0, done = 0; n < buffers; n++, done += STANDARD_FRAME) {
      const part = arena.u32[(spare >>> 2) + n];
      const size = Math.min(STANDARD_FRAME, length - done);
      const start = makeRoom(arena, part, size);
      kernels.copy(start | 0, (data + done) | 0, size);
      copyOrigin(arena, part, packet);
      const isShort = length < this.shortest;
      if (isShort) arena.u8.fill(0, start + size, start + this.shortest);
      this.lend(nth + n, part, isShort ? this.shortest : size, n === buffers - 1);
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
          this.umem.give(spare + packets * 4, 1);
        }
      }
      completion.consume(count);
      this.outstanding -= count;
      left -= count;
      const sent = left === 0 ? Math.max(0, packets - dropped) : packets;
      context.kernels.countSent(worker, this.port, spare, sent);
      if (sent === packets)
        context.kernels.add(portCounters(worker, this.port) + PortCounters.txBytes.offset, earlierParts);
      this.umem.give(spare, sent);
      if (sent < packets) this.dropRefused(spare + sent * 4);
    }
  }

  /** Takes the one frame of a list that has room for a second. Only a frame of the pool can be shown to a capture. */
  private dropRefused(list: number): void {
    const { context } = this;
    const { arena } = context;
    const reason = arena.get32(portRecord(this.port), Port.link) ? 'link-down' : 'tx-error';
    if (this.handle.isShared) {
      context.drop(list, 1, reason);
      return;
    }
    const part = arena.u32[list >>> 2];
    if (gather(context, list, 1, arena.get32(part, Packet.length), list + 4)) {
      copyOrigin(arena, arena.u32[(list >>> 2) + 1], part);
      context.drop(list + 4, 1, reason);
    } else countDrop(context, reason);
    this.umem.give(list, 1);
  }
}
