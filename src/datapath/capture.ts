/**
 * A worker's part in a live capture. Rules are noted only while a capture runs, so one that began when a packet was
 * already on its way could not name that packet's rule. A capture therefore stamps packets as they come in, and takes
 * only those that have its stamp.
 */
import type { Arena } from '../memory/arena.js';
import { ALL_PORTS, CapturePoint, CaptureRecord } from '../memory/capture.js';
import { Extras, Flag, Packet } from '../memory/packet.js';
import { Copy, PacketRing } from '../memory/packet-ring.js';
import { Port, portRecord, ROOT, Root } from '../memory/root.js';
import { wallClock } from '../ports/pcap/transmitter.js';
import type { Transmitter } from '../ports/port.js';
import type { Runtime } from './runtime.js';

interface Host {
  readonly arena: Arena;
  readonly runtime: Runtime;
  readonly worker: number;
  readonly replaying: boolean;
}

export class LiveCapture {
  private ring?: PacketRing;

  constructor(private readonly context: Host) {}

  /** Call for packets that have just come in, before any rule sees them. */
  stamp(list: number, count: number): void {
    const capture = this.context.arena.get32(ROOT, Root.capture);
    if (capture !== 0) this.stampEach(capture, list, count);
  }

  /** `drop` is the code of the reason, for packets whose descriptors do not have it. */
  offer(point: number, list: number, count: number, drop?: number): void {
    const capture = this.context.arena.get32(ROOT, Root.capture);
    if (capture !== 0 && this.context.arena.get32(capture, CaptureRecord.point) === point)
      this.take(capture, point, list, count, drop);
  }

  /** Of the capture that is running, or 0. */
  private serial(capture: number): number {
    const { arena } = this.context;
    const serial = arena.acquire(capture, CaptureRecord.serial);
    return arena.acquire(ROOT, Root.capture) && serial;
  }

  private stampEach(capture: number, list: number, count: number): void {
    const { arena } = this.context;
    const serial = this.serial(capture);
    if (arena.get32(capture, CaptureRecord.point) === CapturePoint.input) return;
    for (const packet of arena.u32.subarray(list >>> 2, (list >>> 2) + count)) {
      const [extras, flags] = [arena.get32(packet, Packet.extras), arena.get16(packet, Packet.flags)];
      if (!(flags & Flag.extras)) {
        arena.u8.fill(0, extras, extras + Extras.SIZE);
        arena.set16(extras, Extras.random, Math.random() * 2 ** 16);
        arena.set16(packet, Packet.flags, flags | Flag.extras);
      }
      arena.set32(extras, Extras.capture, serial);
    }
  }

  private take(capture: number, point: number, list: number, count: number, drop?: number): void {
    const { arena, runtime, worker, replaying } = this.context;
    const serial = this.serial(capture);
    const [wanted, isHere] = [
      arena.get32(capture, CaptureRecord.port),
      arena.get32(capture, CaptureRecord.point) === point,
    ];
    const [accepts, now] = [
      runtime.part(arena.acquire(capture, CaptureRecord.filter)),
      replaying ? undefined : wallClock(),
    ];
    // No burst protects a filter's slot. It is held for as long as its capture is the latest.
    if (!isHere || serial === 0 || this.serial(capture) !== serial) return;
    const rings = arena.u32.subarray((capture + CaptureRecord.rings.offset) >>> 2);
    this.ring ??= new PacketRing(arena, rings[rings.indexOf(worker) + 1]);
    for (const packet of arena.u32.subarray(list >>> 2, (list >>> 2) + count)) {
      const port = arena.get16(packet, point === CapturePoint.output ? Packet.txPort : Packet.rxPort);
      const extras = arena.get16(packet, Packet.flags) & Flag.extras ? arena.get32(packet, Packet.extras) : 0;
      const noted = extras && arena.get32(extras, Extras.capture) === serial ? extras : 0;
      if (!noted && !this.takesUnstamped(point, port)) continue;
      if ((wanted !== ALL_PORTS && wanted !== port) || !accepts(worker, packet)) continue;
      const [data, length] = [arena.get32(packet, Packet.data), arena.get32(packet, Packet.length)];
      const copy = this.ring.reserve(length);
      if (copy === 0) {
        Atomics.add(arena.i32, arena.word(capture, CaptureRecord.lost), 1);
        continue;
      }
      arena.u8.copyWithin(copy + Copy.bytes.offset, data, data + length);
      arena.set32(copy, Copy.capture, serial);
      arena.set32(copy, Copy.missing, arena.get32(packet, Packet.missing));
      arena.set64(copy, Copy.time, now ?? arena.get64(packet, Packet.time));
      arena.set16(copy, Copy.port, port);
      arena.set8(copy, Copy.drop, drop ?? arena.get8(packet, Packet.drop));
      arena.set8(copy, Copy.rulePort, noted && arena.get8(noted, Extras.rulePort));
      arena.setFloat(copy, Copy.rule, noted && arena.getFloat(noted, Extras.rule));
      this.ring.commit(copy);
    }
  }

  /** At the input no rule has matched yet. A tree's backlog may last for minutes, and must not make its port look silent. */
  private takesUnstamped(point: number, port: number): boolean {
    if (point !== CapturePoint.output) return point === CapturePoint.input;
    return this.context.arena.get32(portRecord(port), Port.scheduler) !== 0;
  }
}

export class CapturedOutput implements Transmitter {
  constructor(
    private readonly capture: LiveCapture,
    private readonly output: Transmitter,
  ) {}

  transmit(list: number, count: number): void {
    this.capture.offer(CapturePoint.output, list, count);
    this.output.transmit(list, count);
  }

  tend(idle: boolean): boolean {
    return this.output.tend(idle);
  }
}
