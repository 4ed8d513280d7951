import type { MessagePort } from 'node:worker_threads';
import type { Order, WorkerPlan } from '../../datapath/plan.js';
import { signalEvent } from '../../linux/poll.js';
import { threadExists } from '../../linux/thread.js';
import { type Arena, nap } from '../../memory/arena.js';
import { WorkerRecord, WorkerState } from '../../memory/worker-record.js';
import type { Log } from '../../ports/port.js';

/** The workers as running threads: the orders that they get, and whether they are alive. */

/** A sleeping worker turns four times a second. Looks are counted, not time, so that a paused process is no stall. */
const LOOKS_FOR_A_STALL = 10;
const PATIENCE_MILLISECONDS = 500;

interface Member {
  readonly plan: WorkerPlan;
  /** From its briefing until it is replaced. */
  line?: MessagePort;
  turns: number;
  /** Looks that found the same number of turns. */
  still: number;
}

export const shortName = ({ name }: { name: string }): string => name.replace('weir-', '');

export class Supervisor {
  restarts = 0;
  private readonly members: Member[];

  constructor(
    private readonly arena: Arena,
    plans: readonly WorkerPlan[],
    private readonly log: Log,
  ) {
    this.members = plans.map((plan) => ({ plan, turns: 0, still: 0 }));
  }

  get stalled(): number {
    return this.members.filter(({ still }) => still >= LOOKS_FOR_A_STALL).length;
  }

  /** Those that have thrown, or whose threads have gone. They touch nothing any more. */
  get dead(): WorkerPlan[] {
    return this.members.filter((member) => this.isDead(member)).map(({ plan }) => plan);
  }

  /** Whether every worker that can still act has carried out all its orders. */
  get obedient(): boolean {
    return this.members.every(
      (member) =>
        this.read(member, 'obeyed') === this.read(member, 'orders') ||
        this.read(member, 'state') === WorkerState.finished ||
        this.isDead(member),
    );
  }

  isBriefed(index: number): boolean {
    return this.members[index].line !== undefined;
  }

  /** From now on its plan changes only by orders. */
  brief(index: number, line: MessagePort): void {
    this.members[index].line = line;
  }

  /** The worker gives up its task when its turn is over, and then counts as dead. */
  tellToLeave(index: number): void {
    this.order(() => ({ type: 'leave' }), [this.members[index]]);
  }

  /** Readies a dead worker's record for its successor. */
  dismiss(plan: WorkerPlan): void {
    const member = this.members.find((each) => each.plan === plan) as Member;
    member.line?.close();
    Object.assign(member, { line: undefined, still: 0 });
    for (const word of ['reading', 'sleeping', 'exhausted', 'orders', 'obeyed', 'state', 'thread', 'waiting'] as const)
      this.arena.publish(plan.record, WorkerRecord[word], 0);
    this.restarts++;
  }

  /** Tells each worker what its plan now says of a port. */
  announce(port: number): void {
    this.order(({ ports, transmitTo, transmitFrom }) => ({
      type: 'port',
      port,
      plan: ports[port],
      transmitTo,
      transmitFrom,
    }));
  }

  /** Blocks for a moment at most, and returns whether all have obeyed. */
  awaitObedience(): boolean {
    for (const deadline = performance.now() + PATIENCE_MILLISECONDS; !this.obedient; nap(0.1))
      if (performance.now() > deadline) return false;
    return true;
  }

  /** Runs `body` while every worker is between turns, with no packet in hand. Returns false if one would not stop. */
  hold(body: () => void): boolean {
    const { arena } = this;
    // One that is starting may need the application's thread, which is waiting for us.
    const isStarting = (member: Member): unknown => member.line && this.read(member, 'state') === WorkerState.starting;
    if (this.stalled > 0 || this.members.some(isStarting)) return false;
    for (const member of this.members)
      arena.publish(member.plan.record, WorkerRecord.heldAt, this.read(member, 'orders') + 1);
    try {
      this.order(() => ({ type: 'hold' }));
      if (!this.awaitObedience()) return false;
      body();
      return true;
    } finally {
      for (const { plan } of this.members) {
        arena.publish(plan.record, WorkerRecord.heldAt, 0);
        Atomics.notify(arena.i32, arena.word(plan.record, WorkerRecord.heldAt));
      }
    }
  }

  /** Call ten times a second. Logs each stall, and its end, once. */
  watch(): void {
    for (const member of this.members) {
      const turns = this.read(member, 'turns');
      const isStill =
        turns === member.turns &&
        this.read(member, 'state') === WorkerState.running &&
        !this.read(member, 'waiting') &&
        !this.isDead(member);
      if (turns !== member.turns && member.still >= LOOKS_FOR_A_STALL)
        this.log('info', `${shortName(member.plan)} is running again`);
      Object.assign(member, { turns, still: isStill ? member.still + 1 : 0 });
      if (member.still === LOOKS_FOR_A_STALL) this.log('warning', `${shortName(member.plan)} is stalled`);
    }
  }

  close(): void {
    for (const { line } of this.members) line?.close();
  }

  private order(orderFor: (plan: WorkerPlan) => Order, members = this.members): void {
    for (const member of members) {
      const { plan, line } = member;
      if (!line) continue;
      line.postMessage(orderFor(plan));
      this.arena.publish(plan.record, WorkerRecord.orders, this.read(member, 'orders') + 1);
      signalEvent(plan.wake);
    }
  }

  private isDead(member: Member): boolean {
    const state = this.read(member, 'state');
    if (state !== WorkerState.running) return state === WorkerState.failed;
    return !threadExists(this.read(member, 'thread')) && this.read(member, 'state') !== WorkerState.finished;
  }

  private read({ plan }: Member, word: 'obeyed' | 'orders' | 'state' | 'thread' | 'turns' | 'waiting'): number {
    return this.arena.acquire(plan.record, WorkerRecord[word]);
  }
}
