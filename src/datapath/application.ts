/** A worker's dealings with the application: the packets that it delivers, and those that it takes. */
import { nap } from '../memory/arena.js';
import { HEADROOM } from '../memory/frames/pool.js';
import { Extras, Flag, FROM_APPLICATION, Packet, Stage as PacketStage } from '../memory/packet.js';
import { ClaimRecord, Copy, PacketRing } from '../memory/packet-ring.js';
import { Phase, ROOT, Root } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import type { Transmitter } from '../ports/port.js';
import type { WorkerContext } from './context.js';
import type { Sink } from './sinks.js';
import type { Stage } from './stages.js';

/** In a `Copy` that the application transmits: it meets the transfer rules first. */
export const THROUGH_SWITCH = 1;

export class Deliverer implements Transmitter {
  private readonly rings = new Map<number, PacketRing>();

  constructor(
    private readonly context: WorkerContext,
    private readonly pipeline: number,
  ) {}

  transmit(list: number, count: number): void {
    const { arena, kernels, worker, frames } = this.context;
    for (let at = list; at < list + count * 4; at += 4) {
      const packet = arena.u32[at >>> 2];
      if (this.deliver(packet, arena.get32(packet, Packet.index))) {
        kernels.add(worker + WorkerRecord.delivered.offset, 1);
        frames.give(at, 1);
      } else this.context.drop(at, 1, 'queue-full');
    }
  }

  tend(): boolean {
    return false;
  }

  private deliver(packet: number, claim: number): boolean {
    const { arena, replaying } = this.context;
    const ring = this.ringOf(claim);
    const [data, length] = [arena.get32(packet, Packet.data), arena.get32(packet, Packet.length)];
    let copy = ring.reserve(length);
    while (
      !copy &&
      replaying &&
      arena.acquire(claim, ClaimRecord.open) &&
      arena.acquire(ROOT, Root.phase) === Phase.forwarding
    ) {
      this.context.patiently(() => nap(1));
      copy = ring.reserve(length);
    }
    if (!copy) return false;
    arena.u8.copyWithin(copy + Copy.bytes.offset, data, data + length);
    arena.copyWords(copy + Copy.time.offset, packet + Packet.time.offset, 8);
    arena.set32(copy, Copy.mark, arena.get32(packet, Packet.mark));
    arena.set32(copy, Copy.hash, arena.get32(packet, Packet.hash));
    arena.set16(copy, Copy.port, arena.get16(packet, Packet.source) & ~FROM_APPLICATION);
    arena.set16(copy, Copy.flags, arena.get16(packet, Packet.flags));
    const extras = arena.get16(packet, Packet.flags) & Flag.extras ? arena.get32(packet, Packet.extras) : 0;
    arena.set32(copy, Copy.meta, extras && arena.get32(extras, Extras.meta));
    arena.set32(copy, Copy.tunnel, extras && arena.get32(extras, Extras.tunnel));
    ring.commit(copy);
    const waiting = arena.word(claim, ClaimRecord.waiting);
    if (Atomics.exchange(arena.i32, waiting, 0) === 1) Atomics.notify(arena.i32, waiting);
    return true;
  }

  private ringOf(claim: number): PacketRing {
    const { arena } = this.context;
    const ring =
      this.rings.get(claim) ??
      new PacketRing(arena, arena.u32[((claim + ClaimRecord.rings.offset) >>> 2) + this.pipeline]);
    this.rings.set(claim, ring);
    return ring;
  }
}

export class InjectStage implements Stage {
  readonly fd = -1;
  private readonly ring: PacketRing;

  constructor(
    private readonly context: WorkerContext,
    ring: number,
    private readonly sink: Sink,
  ) {
    this.ring = new PacketRing(context.arena, ring);
  }

  get backlog(): boolean {
    return !this.ring.isEmpty;
  }

  get ended(): boolean {
    return this.ring.isEmpty;
  }

  run(): number {
    const { context, ring } = this;
    if (ring.isEmpty || !this.sink.ready) return 0;
    const { arena, frames, burst } = context;
    const now = context.now();
    let count = 0;
    for (let copy = ring.peek(); copy && count < context.burstLimit; copy = ring.peek()) {
      if (frames.take(frames.pool.classFor(arena.get32(copy, Copy.length)), burst + count * 4, 1) === 0) break;
      this.unpack(copy, arena.u32[(burst >>> 2) + count++], now);
      ring.release(copy);
    }
    context.kernels.add(context.worker + WorkerRecord.injected.offset, count);
    context.capture.stamp(burst, count);
    if (count > 0) this.sink.accept(count);
    return count;
  }

  private unpack(copy: number, packet: number, now: bigint): void {
    const { arena } = this.context;
    const [port, length] = [arena.get16(copy, Copy.port), arena.get32(copy, Copy.length)];
    const data = arena.get32(packet, Packet.buffer) + HEADROOM;
    arena.u8.copyWithin(data, copy + Copy.bytes.offset, copy + Copy.bytes.offset + length);
    arena.u8.fill(0, packet, packet + Packet.extras.offset);
    if (arena.get32(copy, Copy.meta)) {
      const extras = arena.get32(packet, Packet.extras);
      arena.u8.fill(0, extras, extras + Extras.SIZE);
      arena.set32(extras, Extras.meta, arena.get32(copy, Copy.meta));
      arena.set16(packet, Packet.flags, Flag.extras);
    }
    arena.set32(packet, Packet.data, data);
    arena.set32(packet, Packet.length, length);
    arena.set32(packet, Packet.missing, 0);
    arena.set64(packet, Packet.time, now);
    arena.set16(packet, Packet.source, port | FROM_APPLICATION);
    arena.set16(packet, Packet.rxPort, port);
    arena.set16(packet, Packet.txPort, port);
    arena.set32(packet, Packet.queue, arena.get32(copy, Copy.queue));
    arena.set8(
      packet,
      Packet.stage,
      arena.get16(copy, Copy.flags) & THROUGH_SWITCH ? PacketStage.injected : PacketStage.egress,
    );
  }
}
