/** A stage takes a burst from somewhere and gives it to a sink. A worker is a list of stages. */

import { CapturePoint } from '../memory/capture.js';
import { Ring } from '../memory/ring.js';
import { Port, portRecord, ROOT, Root } from '../memory/root.js';
import { END_OF_TIME } from '../ports/pcap/receiver.js';
import type { Receiver, TimedReceiver } from '../ports/port.js';
import type { WorkerContext } from './context.js';
import type { Sink } from './sinks.js';

export interface Stage {
  /** Moves one burst, and returns how many packets it had. */
  run(): number;
  /** Whether there are packets that no descriptor will announce. */
  readonly backlog: boolean;
  /** Readable when there are packets, or -1. */
  readonly fd: number;
  /** Whether nothing more can come. */
  readonly ended: boolean;
}

export class ReceiveStage<R extends Receiver = Receiver> implements Stage {
  constructor(
    private readonly context: WorkerContext,
    private readonly port: number,
    readonly receiver: R,
    private readonly sink: Sink,
  ) {}

  get backlog(): boolean {
    return this.receiver.patient && !this.receiver.ended && !this.paused;
  }

  get paused(): boolean {
    return this.context.arena.get32(portRecord(this.port), Port.paused) !== 0;
  }

  get fd(): number {
    return this.paused ? -1 : this.receiver.fd;
  }

  get ended(): boolean {
    return this.receiver.ended;
  }

  run(): number {
    const { context, receiver, sink } = this;
    if (this.paused || (receiver.patient && !sink.ready)) return 0;
    const count = receiver.receive(
      context.burst,
      context.replaying && context.arena.get32(ROOT, Root.oneAtATime) ? 1 : context.burstLimit,
    );
    if (count === 0) return 0;
    if (context.replaying) context.followCapture(count);
    else if (context.arena.get32(ROOT, Root.timed)) context.readClock();
    context.kernels.admit(context.worker, count, this.port, context.replaying ? 1 : 0);
    receiver.label?.(context.burst, count);
    context.capture.stamp(context.burst, count);
    context.capture.offer(CapturePoint.input, context.burst, count);
    sink.accept(count);
    return count;
  }
}

/** Reads captures in the order of their timestamps. At equal times the lower port goes first. */
export class ReplayStage implements Stage {
  readonly fd = -1;

  constructor(private readonly inputs: readonly ReceiveStage<TimedReceiver>[]) {}

  get backlog(): boolean {
    return this.inputs.some((input) => input.backlog);
  }

  get ended(): boolean {
    return this.inputs.every((input) => input.ended);
  }

  run(): number {
    const times = this.inputs.map(({ receiver, paused }) =>
      paused ? END_OF_TIME : (receiver.nextTime ?? END_OF_TIME),
    );
    const first = times.reduce((best, time, n) => (time < times[best] ? n : best), 0);
    const limits = times.map((time, n) => (n === first ? END_OF_TIME : n < first ? time - 1n : time));
    this.inputs[first].receiver.horizon = limits.reduce((a, b) => (a < b ? a : b));
    return this.inputs[first].run();
  }
}

export class RingStage implements Stage {
  readonly fd = -1;
  private readonly ring: Ring;

  /** A patient stage leaves packets in the ring until the sink is ready. The last stage of a packet's way must not. */
  constructor(
    private readonly context: WorkerContext,
    ring: number,
    private readonly sink: Sink,
    private readonly patient: boolean,
  ) {
    this.ring = new Ring(context.arena.buffer, ring);
  }

  get backlog(): boolean {
    return this.ring.length > 0;
  }

  get ended(): boolean {
    return this.ring.finished;
  }

  run(): number {
    const { context, sink } = this;
    if (this.patient && !sink.ready) return 0;
    const count = this.ring.pop(context.arena.i32, context.burst >>> 2, context.burstLimit);
    if (count > 0) sink.accept(count);
    return count;
  }
}
