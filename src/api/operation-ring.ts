import { Kind, Operation, QueueRecord } from '../control/operations.js';
import type { Arena } from '../memory/arena.js';
import type { Connection } from './connection.js';

/** The application's end of a flow queue: see control/operations.ts. */
export class OperationRing {
  /** Operations that were committed and have not been pulled. */
  length = 0;
  private readonly arena: Arena;
  private readonly queue: number;
  private written = 0;
  private pulled = 0;
  private done = 0;

  /** `bytes` is a power of two, and at least 64 KB. */
  constructor(
    private readonly connection: Connection,
    private readonly bytes: number,
  ) {
    this.arena = connection.arena;
    this.queue = connection.call('openQueue', bytes);
  }

  /** The address of a zeroed operation with room for these values, or 0 if the ring is full. Nothing counts until `commit`. */
  begin(kind: number, valueBytes: number): number {
    const { arena } = this;
    const size = Operation.SIZE + valueBytes;
    const beforeEnd = this.bytes - (this.written & (this.bytes - 1));
    const padding = size > beforeEnd ? beforeEnd : 0;
    if (((this.written - this.pulled) | 0) + padding + size > this.bytes) return 0;
    if (padding) {
      arena.set16(this.at(this.written), Operation.size, padding);
      arena.set8(this.at(this.written), Operation.kind, Kind.padding);
      this.written = (this.written + padding) | 0;
    }
    const operation = this.at(this.written);
    for (let word = operation >>> 2, end = word + (size >>> 2); word < end; word++) arena.i32[word] = 0;
    arena.set16(operation, Operation.size, size);
    arena.set8(operation, Operation.kind, kind);
    return operation;
  }

  commit(operation: number): void {
    this.written = (this.written + this.arena.get16(operation, Operation.size)) | 0;
    this.length++;
  }

  /** Hands the committed operations to the control thread. */
  push(): void {
    if ((this.arena.get32(this.queue, QueueRecord.pushed) | 0) === this.written) return;
    this.arena.publish(this.queue, QueueRecord.pushed, this.written);
    this.connection.ring();
  }

  /** The oldest operation that is done, or 0. It can be read until the next `begin`. */
  pull(): number {
    const { arena } = this;
    for (;;) {
      if (this.pulled === this.done) this.done = arena.acquire(this.queue, QueueRecord.done) | 0;
      if (this.pulled === this.done) return 0;
      const operation = this.at(this.pulled);
      this.pulled = (this.pulled + arena.get16(operation, Operation.size)) | 0;
      if (arena.get8(operation, Operation.kind) === Kind.padding) continue;
      this.length--;
      return operation;
    }
  }

  /** Like `pull`, but waits for an operation that has been pushed. Gives 0 only if there is none. */
  pullWaiting(): number {
    for (;;) {
      const operation = this.pull();
      if (operation || this.done === (this.arena.get32(this.queue, QueueRecord.pushed) | 0)) return operation;
      this.connection.waitFor(this.arena.word(this.queue, QueueRecord.done), this.done);
    }
  }

  private at(count: number): number {
    return this.queue + QueueRecord.ring.offset + (count & (this.bytes - 1));
  }
}
