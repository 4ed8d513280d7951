/** A worker's part in a live capture. */
import { Extras, Flag, Packet } from '../memory/packet.js';
import { Copy, PacketRing } from '../memory/packet-ring.js';
import { ROOT, Root } from '../memory/root.js';
import { ALL_PORTS, TapPoint, TapRecord } from '../memory/tap.js';
import { wallClock } from '../ports/pcap/transmitter.js';
import type { Transmitter } from '../ports/port.js';
import type { WorkerContext } from './context.js';

export class Tap {
  private ring?: PacketRing;

  constructor(private readonly context: WorkerContext) {}

  /** `drop` is the code of the reason, for packets whose descriptors do not have it. */
  offer(point: number, list: number, count: number, drop?: number): void {
    const tap = this.context.arena.get32(ROOT, Root.tap);
    if (tap !== 0 && this.context.arena.get32(tap, TapRecord.point) === point) this.take(tap, point, list, count, drop);
  }

  private take(tap: number, point: number, list: number, count: number, drop?: number): void {
    const { arena, runtime, worker, replaying } = this.context;
    const serial = arena.acquire(tap, TapRecord.serial);
    const [wanted, slot] = [arena.get32(tap, TapRecord.port), arena.acquire(tap, TapRecord.filter)];
    const [accepts, now] = [runtime.part(slot), replaying ? undefined : wallClock()];
    // No burst protects a filter's slot. It is held for as long as its capture is the latest.
    if (arena.acquire(ROOT, Root.tap) === 0 || arena.acquire(tap, TapRecord.serial) !== serial) return;
    const rings = arena.u32.subarray((tap + TapRecord.rings.offset) >>> 2);
    this.ring ??= new PacketRing(arena, rings[rings.indexOf(worker) + 1]);
    for (const packet of arena.u32.subarray(list >>> 2, (list >>> 2) + count)) {
      const port = arena.get16(packet, point === TapPoint.output ? Packet.txPort : Packet.rxPort);
      if ((wanted !== ALL_PORTS && wanted !== port) || !accepts(worker, packet)) continue;
      const [data, length] = [arena.get32(packet, Packet.data), arena.get32(packet, Packet.length)];
      const copy = this.ring.reserve(length);
      if (copy === 0) {
        Atomics.add(arena.i32, arena.word(tap, TapRecord.lost), 1);
        continue;
      }
      const extras = arena.get16(packet, Packet.flags) & Flag.extras ? arena.get32(packet, Packet.extras) : 0;
      arena.u8.copyWithin(copy + Copy.bytes.offset, data, data + length);
      arena.set64(copy, Copy.time, now ?? arena.get64(packet, Packet.time));
      arena.set16(copy, Copy.port, port);
      arena.set8(copy, Copy.drop, drop ?? arena.get8(packet, Packet.drop));
      arena.set8(copy, Copy.rulePort, extras && arena.get8(extras, Extras.rulePort));
      arena.setFloat(copy, Copy.rule, extras && arena.getFloat(extras, Extras.rule));
      this.ring.commit(copy);
    }
  }
}

export class TappedOutput implements Transmitter {
  constructor(
    private readonly tap: Tap,
    private readonly output: Transmitter,
  ) {}

  transmit(list: number, count: number): void {
    this.tap.offer(TapPoint.output, list, count);
    this.output.transmit(list, count);
  }

  tend(idle: boolean): boolean {
    return this.output.tend(idle);
  }
}
