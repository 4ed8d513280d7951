import { libc } from '../linux/libc.js';
import { clearEvent, PollSet } from '../linux/poll.js';
import type { Member } from '../memory/layout.js';
import { MAX_PORTS } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import type { WorkerContext } from './context.js';
import type { WorkerPlan } from './plan.js';
import type { Stage } from './stages.js';

const SECOND = 1e9;
/** For work that is waiting on something that will not wake us: a full ring, an empty pool, the kernel's completions. */
const NAP = 200_000;
const SLEEP = 250_000_000;
const MOST_QUEUES = MAX_PORTS * 1024;

/** What a worker does when a turn found nothing: it spins for a moment, and then sleeps until it is needed. */
export class Idler {
  private readonly descriptors: PollSet;
  private readonly longestSpin: number;
  /** Nanoseconds within the second, or -1 while there is work. */
  private since = -1;
  /** The same, up to which idle time has been counted. */
  private counted = 0;
  private drowsy = false;
  /** The last look found a backlog, and the turn since could not move it. */
  private stalled = false;

  constructor(
    private readonly context: WorkerContext,
    private readonly plan: WorkerPlan,
  ) {
    this.descriptors = new PollSet(MOST_QUEUES + 1);
    this.longestSpin = context.arena.get32(context.worker, WorkerRecord.spin);
  }

  worked(packets: number): void {
    this.add(WorkerRecord.bursts, 1);
    this.add(WorkerRecord.moved, packets);
    this.since = -1;
    this.drowsy = this.stalled = false;
  }

  /** Returns whether the spin is over. */
  spin(): boolean {
    if (this.drowsy) return true;
    const now = this.context.readClock();
    if (this.since < 0) this.since = this.counted = now;
    this.countIdle(now);
    this.drowsy = (now < this.since ? now - this.since + SECOND : now - this.since) >= this.longestSpin;
    if (this.plan.crowded) libc.schedYield();
    return this.drowsy;
  }

  /** `patience` is the most nanoseconds that it may take. */
  sleep(stages: readonly Stage[], sending: boolean, patience: number): void {
    const { arena, worker } = this.context;
    if (this.plan.polls) {
      this.since = -1;
      this.drowsy = false;
      return;
    }
    arena.publish(worker, WorkerRecord.sleeping, 1);
    // Work that came just before the flag was set has woken nobody, so look once more.
    let backlog = false;
    for (let n = 0; n < stages.length; n++) backlog ||= stages[n].backlog;
    if (backlog && !this.stalled) {
      this.stalled = true;
    } else {
      this.descriptors.add(this.plan.wake);
      for (let n = 0; n < stages.length; n++) if (stages[n].fd >= 0) this.descriptors.add(stages[n].fd);
      if (this.descriptors.wait(Math.min(patience, backlog || sending ? NAP : SLEEP))) clearEvent(this.plan.wake);
      this.stalled = false;
    }
    arena.publish(worker, WorkerRecord.sleeping, 0);
    this.countIdle(this.context.readClock());
  }

  private countIdle(now: number): void {
    this.add(WorkerRecord.idleNanoseconds, now < this.counted ? now - this.counted + SECOND : now - this.counted);
    this.counted = now;
  }

  private add(counter: Member<'f64'>, amount: number): void {
    const { arena, worker } = this.context;
    arena.setFloat(worker, counter, arena.getFloat(worker, counter) + amount);
  }
}
