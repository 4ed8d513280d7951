/** A port's traffic manager, between the rules and the port. */
import { Packet } from '../memory/packet.js';
import { Reader } from '../memory/reclaimer.js';
import { Port, portRecord, ROOT, Root } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import type { Transmitter } from '../ports/port.js';
import { MOST_OUTPUT, NEVER, Scheduler, TreeImage } from '../qos/scheduler-records.js';
import type { WorkerContext } from './context.js';
import type { SchedulerKernels } from './runtime.js';

/** On a worker that does not own the port's tree: while there is one, packets go to the worker that does. */
export class Detour implements Transmitter {
  constructor(
    private readonly context: WorkerContext,
    private readonly port: number,
    private readonly usual: Transmitter,
    private readonly toOwner: Transmitter,
  ) {}

  transmit(list: number, count: number): void {
    (this.context.arena.get32(portRecord(this.port), Port.scheduler) ? this.toOwner : this.usual).transmit(list, count);
  }

  tend(): boolean {
    return false;
  }
}

export class TrafficManager implements Transmitter {
  /** Nanoseconds until it next has something to do. */
  patience = Number.POSITIVE_INFINITY;
  private readonly record: number;
  private readonly reader: Reader;
  private scheduler = 0;
  private flushes = 0;
  private kernels!: SchedulerKernels;

  constructor(
    private readonly context: WorkerContext,
    port: number,
    private readonly output: Transmitter,
  ) {
    this.record = portRecord(port);
    this.reader = new Reader(context.arena, context.worker + WorkerRecord.reading.offset);
  }

  transmit(list: number, count: number): void {
    if (!this.enter()) {
      this.output.transmit(list, count);
      return;
    }
    const { context, scheduler, kernels } = this;
    if (context.arena.get32(context.arena.get32(scheduler, Scheduler.tree), TreeImage.count) === 0)
      this.send(list, count);
    else if (context.replaying) {
      for (let at = list; at < list + count * 4; at += 4) {
        kernels.followPacket(scheduler, context.arena.i32[at >>> 2]);
        this.admit(at, 1);
      }
    } else {
      this.followClock();
      this.admit(list, count);
    }
    this.leave();
  }

  /** Sends what has become due, and returns how many packets that was. */
  run(): number {
    if (!this.enter()) return 0;
    const { arena, replaying } = this.context;
    const flushes = arena.get32(ROOT, Root.flushes);
    if (!replaying) this.followClock();
    const sent = replaying ? 0 : this.sendDue();
    this.leave();
    if (flushes !== this.flushes) this.flush();
    this.flushes = flushes;
    return sent;
  }

  /** Sends all that it holds, in its order but without waiting. */
  flush(): void {
    if (!this.enter()) return;
    this.context.arena.set64(this.scheduler, Scheduler.until, NEVER);
    this.sendDue();
    this.kernels.abandon(this.scheduler, this.context.worker);
    this.leave();
  }

  tend(): boolean {
    return false;
  }

  /** Returns false if the port has never had a tree. */
  private enter(): boolean {
    const { arena, runtime, worker } = this.context;
    if (this.scheduler === 0) {
      if (arena.get32(this.record, Port.scheduler) === 0) return false;
      this.scheduler = arena.acquire(this.record, Port.scheduler);
      runtime.installParts();
      this.kernels = runtime.scheduler as SchedulerKernels;
    }
    this.reader.enter();
    const image = arena.acquire(this.scheduler, Scheduler.image);
    if (arena.get32(image, TreeImage.version) !== arena.get32(this.scheduler, Scheduler.version))
      this.kernels.adopt(this.scheduler, worker, image);
    return true;
  }

  private leave(): void {
    const { arena, replaying } = this.context;
    const { scheduler } = this;
    if (!replaying) this.patience = this.kernels.patience(scheduler);
    this.reader.leave();
    const list = scheduler + Scheduler.discards.offset;
    for (let packet = arena.i32[list >>> 2]; packet !== 0; packet = arena.i32[list >>> 2]) {
      const next = arena.get32(packet, Packet.index);
      this.context.discard(list, 1);
      arena.i32[list >>> 2] = next;
    }
  }

  private followClock(): void {
    this.context.readClock();
    this.kernels.followWorker(this.scheduler, this.context.worker);
  }

  private admit(list: number, count: number): void {
    this.sendDue();
    this.kernels.enqueue(this.scheduler, this.context.worker, list, count);
    this.sendDue();
  }

  private sendDue(): number {
    let sent = 0;
    for (let count = MOST_OUTPUT; count === MOST_OUTPUT; sent += count) {
      count = this.kernels.dequeue(this.scheduler, MOST_OUTPUT);
      if (count > 0) this.send(this.scheduler + Scheduler.output.offset, count);
    }
    return sent;
  }

  private send(list: number, count: number): void {
    const { arena } = this.context;
    const marks = arena.get32(arena.get32(this.scheduler, Scheduler.tree), TreeImage.marks);
    if (marks !== 0) this.kernels.mark(list, count, marks);
    this.output.transmit(list, count);
  }
}
