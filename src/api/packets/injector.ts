import { THROUGH_SWITCH } from '../../datapath/application.js';
import { wake } from '../../datapath/link.js';
import type { WorkerAddress } from '../../datapath/plan.js';
import { checkKeys, checkNumber } from '../../flow/attributes.js';
import { MAX_FRAME } from '../../memory/frames/pool.js';
import { Copy, PacketRing } from '../../memory/packet-ring.js';
import type { Client } from '../client.js';

export interface TransmitOptions {
  /** The Tx queue: 0 by default. */
  queue?: number;
  /** The packets meet the transfer rules first, where they match `port_representor`. */
  throughSwitch?: boolean;
  /** For the `meta` item. */
  meta?: number;
}

/** Hands the application's packets to a worker. */
export class Injector {
  private readonly ring: PacketRing;
  private readonly worker: WorkerAddress;

  constructor(private readonly client: Client) {
    const { ring, worker } = client.connection.call('injectionPoint');
    this.ring = new PacketRing(client.connection.arena, ring);
    this.worker = worker;
  }

  transmit(port: number, frames: readonly Uint8Array[], options: TransmitOptions): number {
    const { arena } = this.client.connection;
    checkKeys(options, ['queue', 'throughSwitch', 'meta'], 'transmit');
    checkNumber('meta', options.meta);
    checkNumber('queue', options.queue, 0, this.client.scope(port).queues - 1);
    for (const frame of frames) {
      if (!(frame instanceof Uint8Array)) throw new TypeError('transmit takes an array of frames, each a Uint8Array');
      checkNumber("a frame's length", frame.length, 0, MAX_FRAME);
    }
    let taken = 0;
    for (const frame of frames) {
      const copy = this.ring.reserve(frame.length);
      if (!copy) break;
      arena.u8.set(frame, copy + Copy.bytes.offset);
      arena.set16(copy, Copy.port, port);
      arena.set32(copy, Copy.meta, options.meta ?? 0);
      arena.set32(copy, Copy.queue, options.queue ?? 0);
      arena.set16(copy, Copy.flags, options.throughSwitch ? THROUGH_SWITCH : 0);
      this.ring.commit(copy);
      taken++;
    }
    wake(arena, this.worker);
    return taken;
  }
}
