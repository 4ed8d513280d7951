import { signalEvent } from '../linux/poll.js';
import type { Arena } from '../memory/arena.js';
import { Ring } from '../memory/ring.js';
import { LIST_CAPACITY, WorkerRecord } from '../memory/worker-record.js';
import type { PortContext, Transmitter } from '../ports/port.js';
import type { LinkHandle, WorkerAddress } from './plan.js';

/** Call after giving a worker something to do. It sets `sleeping` before its last look, so one of us sees the other. */
export function wake(arena: Arena, { record, wake: fd }: WorkerAddress): void {
  const sleeping = arena.word(record, WorkerRecord.sleeping);
  if (Atomics.load(arena.i32, sleeping) === 1 && Atomics.exchange(arena.i32, sleeping, 0) === 1) signalEvent(fd);
}

/** The producer's end of a ring to another worker. */
export class Link implements Transmitter {
  private readonly ring: Ring;

  constructor(
    private readonly context: PortContext,
    readonly handle: LinkHandle,
  ) {
    this.ring = new Ring(context.arena.buffer, handle.ring);
  }

  /** Whether a burst and all its copies would fit. */
  get hasRoom(): boolean {
    return this.ring.room(LIST_CAPACITY) === LIST_CAPACITY;
  }

  transmit(list: number, count: number): void {
    const { arena } = this.context;
    const taken = this.ring.push(arena.i32, list >>> 2, count);
    if (taken < count) this.context.drop(list + taken * 4, count - taken, 'ring-full');
    // A full fence: the ring's new head must be seen before we look at whether its consumer sleeps.
    Atomics.add(arena.i32, arena.word(this.context.worker, WorkerRecord.scratch), 0);
    wake(arena, this.handle.consumer);
  }

  tend(): boolean {
    return false;
  }

  close(): void {
    this.ring.close();
    signalEvent(this.handle.consumer.wake);
  }
}
