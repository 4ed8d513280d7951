import type { Arena } from '../../memory/arena.js';
import { Flag } from '../../memory/packet.js';
import { ClaimRecord, Copy, PacketRing } from '../../memory/packet-ring.js';
import type { Client } from '../client.js';

export interface ReceivedPacket {
  /** The frame. It is the application's own copy. */
  data: Buffer;
  /** The port that received it. */
  port: number;
  /** Nanoseconds, on the monotonic clock or the capture's. */
  time: bigint;
  mark: number | undefined;
  /** That of an `rss` action, or of the port's RSS. */
  hash: number | undefined;
  /** Whether a `flag` or a `mark` action has met it. */
  flagged: boolean;
  meta: number;
  /** The id of the tunnel that a `tunnelSet` rule gave it to. */
  tunnel: number | undefined;
}

/** An Rx queue whose packets go to the application. `for await` gives them in bursts, until it is released. */
export class RxQueue implements AsyncIterable<ReceivedPacket[]> {
  private readonly arena: Arena;
  private readonly record: number;
  private readonly rings: PacketRing[];
  private released = false;

  /** @internal */
  constructor(
    private readonly client: Client,
    readonly port: number,
    readonly queue: number,
  ) {
    const { record, workers } = client.ask('claim', port, queue);
    const { arena } = client.connection;
    this.arena = arena;
    this.record = record;
    this.rings = Array.from(
      { length: workers },
      (_, n) => new PacketRing(arena, arena.u32[((record + ClaimRecord.rings.offset) >>> 2) + n]),
    );
  }

  /** The packets that are waiting, up to `max`. Never blocks. */
  receive(max = 64): ReceivedPacket[] {
    const packets: ReceivedPacket[] = [];
    for (const ring of this.rings) {
      for (let copy = ring.peek(); copy && packets.length < max; copy = ring.peek()) {
        packets.push(this.read(copy));
        ring.release(copy);
      }
    }
    // So that a busy worker's ring does not starve the others.
    this.rings.push(this.rings.shift() as PacketRing);
    return packets;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<ReceivedPacket[]> {
    const waiting = this.arena.word(this.record, ClaimRecord.waiting);
    for (;;) {
      Atomics.store(this.arena.i32, waiting, 1);
      const burst = this.receive();
      if (burst.length > 0) yield burst;
      else if (this.released) return;
      else await Atomics.waitAsync(this.arena.i32, waiting, 1).value;
      // Under a flood there is always a next burst, and timers and I/O would never get their turn.
      await new Promise(setImmediate);
    }
  }

  /** The queue's packets go to the paired port again. Those that are waiting can still be received. */
  release(): void {
    if (this.released) return;
    this.released = true;
    Atomics.notify(this.arena.i32, this.arena.word(this.record, ClaimRecord.waiting));
    this.client.ask('unclaim', this.port, this.queue);
  }

  private read(copy: number): ReceivedPacket {
    const { arena } = this;
    const flags = arena.get16(copy, Copy.flags);
    return {
      data: Buffer.from(arena.bytes(copy + Copy.bytes.offset, arena.get32(copy, Copy.length))),
      port: arena.get16(copy, Copy.port),
      time: arena.get64(copy, Copy.time),
      flagged: (flags & (Flag.flagged | Flag.marked)) !== 0,
      meta: arena.get32(copy, Copy.meta),
      tunnel: arena.get32(copy, Copy.tunnel) & 0xffff || undefined,
      mark: flags & Flag.marked ? arena.get32(copy, Copy.mark) : undefined,
      hash: flags & Flag.hashed ? arena.get32(copy, Copy.hash) : undefined,
    };
  }
}
