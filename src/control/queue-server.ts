/** The control thread's end of the flow queues. */
import { type Heap, OutOfMemoryError } from '../memory/heap.js';
import type { Forms } from './forms.js';
import { Kind, Operation, QueueRecord, Status } from './operations.js';
import type { RuleStore } from './rule-store.js';

/** So that one busy queue does not keep the others waiting. */
const MOST_AT_ONCE = 512;

export class QueueServer {
  private queues: number[] = [];

  constructor(
    private readonly heap: Heap,
    private readonly forms: Forms,
    private readonly rules: RuleStore,
  ) {}

  open(bytes: number): number {
    const queue = this.heap.allocate(QueueRecord.SIZE + bytes);
    this.heap.arena.set32(queue, QueueRecord.bytes, bytes);
    this.queues.push(queue);
    return queue;
  }

  /** Returns whether there was anything to do. */
  serve(): boolean {
    let busy = false;
    for (const queue of this.queues) busy = this.drain(queue) || busy;
    return busy;
  }

  private drain(queue: number): boolean {
    const { arena } = this.heap;
    const pushed = arena.acquire(queue, QueueRecord.pushed);
    const mask = arena.get32(queue, QueueRecord.bytes) - 1;
    let done = arena.get32(queue, QueueRecord.done);
    if (done === pushed) return false;
    for (let n = 0; n < MOST_AT_ONCE && done !== pushed; n++) {
      const operation = queue + QueueRecord.ring.offset + (done & mask);
      arena.set8(operation, Operation.status, this.attempt(operation));
      done = (done + arena.get16(operation, Operation.size)) >>> 0;
    }
    for (const index of this.rules.indexes) index.rewind();
    arena.publish(queue, QueueRecord.done, done);
    Atomics.notify(arena.i32, arena.word(queue, QueueRecord.done));
    return true;
  }

  private attempt(operation: number): number {
    try {
      return this.execute(operation);
    } catch (error) {
      if (error instanceof OutOfMemoryError) return Status.outOfMemory;
      throw error;
    }
  }

  private execute(operation: number): number {
    const { arena } = this.heap;
    const kind = arena.get8(operation, Operation.kind);
    if (kind === Kind.padding) return Status.done;
    const port = arena.get16(operation, Operation.port);
    const id = arena.getFloat(operation, Operation.id);
    if (kind === Kind.create) {
      this.rules.create({
        port,
        id,
        group: arena.get32(operation, Operation.group),
        priority: arena.get32(operation, Operation.priority),
        form: this.forms.all[arena.get16(operation, Operation.form)],
        values: operation + Operation.values.offset,
      });
      return Status.done;
    }
    const rule = this.rules.indexes[port].get(id);
    if (!rule) return Status.noSuchRule;
    this.rules.destroy(rule);
    return Status.done;
  }
}
