import { unpackError } from '../../control/events.js';
import { Kind, Operation, QueueRecord, Status } from '../../control/queues/operations.js';
import { noSuchRule } from '../../control/rules/rule-store.js';
import { FlowError } from '../../flow/errors.js';
import type { Arena } from '../../memory/arena.js';
import type { Connection } from '../connection.js';

/** The application's end of a flow queue: see control/queues/operations.ts. Each operation has a tag that stays in this thread. */
export class OperationRing<Tag> {
  /** Operations that were committed and have not been pulled. */
  length = 0;
  /** That of the operation that was pulled last. */
  tag!: Tag;
  isClosed = false;
  private readonly arena: Arena;
  private readonly queue: number;
  private readonly bytes: number;
  private readonly tags: (Tag | undefined)[];
  private oldestTag = 0;
  private written = 0;
  private pulled = 0;
  private done = 0;
  /** How many operations have ever been committed, and had been at the last checkpoint. */
  private committed = 0;
  private checked = 0;

  constructor(
    private readonly connection: Connection,
    { record, bytes }: { record: number; bytes: number },
  ) {
    this.arena = connection.arena;
    this.queue = record;
    this.bytes = bytes;
    this.tags = Array(bytes / Operation.SIZE).fill(undefined);
  }

  /** The address of a zeroed operation with room for these values, or 0 if the ring is full. Nothing counts until `commit`. */
  begin(kind: number, valueBytes: number): number {
    const { arena } = this;
    if (this.isClosed) throw new FlowError('state', 'the flow queue is closed: ask for it again');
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

  /** Returns the id. */
  commit(operation: number, port: number, id: number, tag: Tag): number {
    const { arena } = this;
    arena.set16(operation, Operation.port, port);
    arena.setFloat(operation, Operation.id, id);
    this.written = (this.written + arena.get16(operation, Operation.size)) | 0;
    this.tags[(this.oldestTag + this.length++) & (this.tags.length - 1)] = tag;
    this.committed++;
    return id;
  }

  /** Returns a test of whether the operations that were committed since the last checkpoint have all been pulled. */
  checkpoint(): () => boolean {
    const [from, to] = [this.checked, this.committed];
    this.checked = to;
    return () => from === to || this.committed - this.length >= to;
  }

  /** Hands the committed operations to the control thread. */
  push(): void {
    if (this.isClosed || (this.arena.get32(this.queue, QueueRecord.pushed) | 0) === this.written) return;
    this.connection.checkOpen();
    this.arena.publish(this.queue, QueueRecord.pushed, this.written);
    this.connection.ring();
  }

  /** The oldest operation that is done, or 0. It can be read until the next `begin`. */
  pull(): number {
    const { arena } = this;
    if (this.length === 0) return 0;
    for (;;) {
      if (this.pulled === this.done) this.done = arena.acquire(this.queue, QueueRecord.done) | 0;
      if (this.pulled === this.done) return 0;
      const operation = this.at(this.pulled);
      this.pulled = (this.pulled + arena.get16(operation, Operation.size)) | 0;
      if (arena.get8(operation, Operation.kind) === Kind.padding) continue;
      this.length--;
      this.tag = this.tags[this.oldestTag] as Tag;
      this.tags[this.oldestTag] = undefined;
      this.oldestTag = (this.oldestTag + 1) & (this.tags.length - 1);
      return operation;
    }
  }

  /** Like `pull`, but waits for an operation that has been pushed. Gives 0 only if there is none. */
  pullWaiting(): number {
    for (;;) {
      const operation = this.pull();
      if (operation || this.length === 0 || this.done === (this.arena.get32(this.queue, QueueRecord.pushed) | 0))
        return operation;
      this.connection.waitFor(this.arena.word(this.queue, QueueRecord.done), this.done);
    }
  }

  /** Call once for each operation that is pulled. */
  errorOf(operation: number): FlowError | undefined {
    const { arena } = this;
    switch (arena.get8(operation, Operation.status)) {
      case Status.done:
        return undefined;
      case Status.noSuchRule:
        return noSuchRule(arena.get16(operation, Operation.port), arena.getFloat(operation, Operation.id));
      case Status.tableFull:
        return new FlowError('state', 'the table is full');
      case Status.duplicate:
        return new FlowError('item_spec', 'the table already has a rule with this key or index');
      default:
        return unpackError(this.connection.call('takeFailure', operation)) as FlowError;
    }
  }

  /** Blocks until all that was pushed is in force. */
  waitUntilDone(): void {
    const { arena, queue } = this;
    for (let done = arena.acquire(queue, QueueRecord.done); done !== arena.get32(queue, QueueRecord.pushed); ) {
      this.connection.waitFor(arena.word(queue, QueueRecord.done), done | 0);
      done = arena.acquire(queue, QueueRecord.done);
    }
  }

  close(): void {
    this.push();
    while (this.length > 0) this.errorOf(this.pullWaiting());
    this.waitUntilDone();
    this.connection.call('closeQueue', this.queue);
    this.isClosed = true;
  }

  /** For a ring whose memory has gone with its configuration. */
  abandon(): void {
    [this.isClosed, this.length] = [true, 0];
  }

  private at(count: number): number {
    return this.queue + QueueRecord.ring.offset + (count & (this.bytes - 1));
  }
}
