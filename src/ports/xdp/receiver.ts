/** A socket's RX and fill rings. */
import { Descriptor, kickReceive, XdpRing } from '../../linux/xdp/socket.js';
import { MOST_AT_ONCE } from '../../memory/frames/cache.js';
import { STANDARD_FRAME } from '../../memory/frames/pool.js';
import { PAGE } from '../../memory/layout.js';
import { Packet } from '../../memory/packet.js';
import { WorkerRecord } from '../../memory/worker-record.js';
import { countArrival, countDrop, dropOnArrival, type PortContext, type Receiver } from '../port.js';
import { CONTINUES, type FrameSource, gather, makeRoom, packetAt, sourceFor, type XdpHandle } from './handle.js';

const MIN_REFILL = 32;

export class XdpReceiver implements Receiver {
  readonly patient = false;
  readonly ended = false;
  readonly fd: number;
  private readonly rx: XdpRing;
  private readonly fill: XdpRing;
  private readonly umem: FrameSource;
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
    this.umem = sourceFor(context, handle);
    this.owed = this.fill.room - this.rx.length;
    this.refill();
  }

  receive(list: number, max: number): number {
    const { arena } = this.context;
    const { isShared, zeroCopy, busyPolls } = this.handle;
    const waiting = this.rx.length;
    const recycled = isShared || waiting === 0 ? 0 : this.copyRun(list, Math.min(waiting, max, this.fill.room));
    let [count, taken] = [recycled, recycled];
    while (taken < waiting && count < max) {
      // The kernel publishes all the frames of a packet together.
      let buffers = 1;
      while (arena.get32(this.rx.waiting(taken + buffers - 1), Descriptor.options) & CONTINUES) buffers++;
      if (buffers === 1 && isShared) arena.u32[(list >>> 2) + count++] = this.claim(taken);
      else if (this.copyOut(taken, buffers, list + count * 4)) count++;
      taken += buffers;
    }
    if (taken > 0) {
      this.rx.consume(taken);
      this.owed += taken - recycled;
      if (!zeroCopy) this.context.finishChecksums(list, count);
    }
    // On every turn: if one refill found no frames, nothing would ever be received to prompt another.
    this.refill();
    if (busyPolls ? count < max : count === 0 && this.fill.needsWakeup) kickReceive(this.fd);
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

  /** Copies the first packets, as far as each fits a standard frame, and puts their buffers straight back in the fill ring. */
  private copyRun(list: number, most: number): number {
    const { arena, frames, kernels } = this.context;
    const { rx, fill } = this;
    let run = 0;
    for (; run < most; run++) {
      const entry = rx.waiting(run);
      if (arena.get32(entry, Descriptor.options) & CONTINUES || arena.get32(entry, Descriptor.length) > STANDARD_FRAME)
        break;
    }
    const count = frames.take(0, list, run);
    for (let n = 0; n < count; n++) {
      const entry = rx.waiting(n);
      const offset = arena.get32(entry, Descriptor.address);
      const length = arena.get32(entry, Descriptor.length);
      const data = makeRoom(arena, arena.u32[(list >>> 2) + n], length);
      kernels.copy(data | 0, (this.handle.frames.frames + offset) | 0, length);
      arena.set32(fill.vacant(n), Descriptor.address, offset & -PAGE);
    }
    fill.produce(count);
    return count;
  }

  /** Copies a packet's buffers into one frame of the pool, whose handle goes to `at`. False if there is none. */
  private copyOut(first: number, buffers: number, at: number): boolean {
    const { context, port } = this;
    const { arena, worker } = context;
    const spare = worker + WorkerRecord.spare.offset;
    let length = 0;
    for (let n = 0; n < buffers; n++) {
      arena.u32[(spare >>> 2) + n] = this.claim(first + n);
      length += arena.get32(arena.u32[(spare >>> 2) + n], Packet.length);
    }
    const isCopied = gather(context, spare, buffers, length, at);
    if (!isCopied && this.handle.isShared) {
      dropOnArrival(context, port, spare, length, 'no-frames');
      this.umem.give(spare + 4, buffers - 1);
      return false;
    }
    if (!isCopied) {
      countArrival(context, port, length);
      countDrop(context, 'no-frames');
    }
    this.umem.give(spare, buffers);
    return isCopied;
  }

  private refill(): void {
    const { arena, worker } = this.context;
    const spare = worker + WorkerRecord.spare.offset;
    while (this.owed >= MIN_REFILL) {
      const count = this.umem.take(0, spare, Math.min(this.owed, this.fill.room, MOST_AT_ONCE));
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
