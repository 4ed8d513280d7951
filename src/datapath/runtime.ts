import { receiveMessageOnPort } from 'node:worker_threads';
import type { Arena } from '../memory/arena.js';
import { ROOT, Root } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import type { PortKernels } from '../ports/port.js';
import { instantiate } from '../wasm/module.js';
import type { Part, WorkerTask } from './plan.js';

/** The exports of compile/runtime. Each works on the first `count` packets of the worker's burst. */
export interface Kernels extends PortKernels {
  /** Counts the packets as received by a port, and starts them on their way. */
  admit(worker: number, count: number, port: number, stamped: number): void;
  /** Returns how many packets the burst has now, with the copies that rules made. */
  applyRules(worker: number, count: number): number;
  /** These return how many outlets they used. */
  sortByPort(worker: number, count: number): number;
  sortByFlow(worker: number, count: number, ways: number): number;
}

/** The exports of compile/scheduler. */
export interface SchedulerKernels {
  adopt(scheduler: number, worker: number, image: number): void;
  /** These say how far the scheduler's clock may go. */
  followWorker(scheduler: number, worker: number): void;
  followPacket(scheduler: number, packet: number): void;
  /** Takes ownership of the packets. */
  enqueue(scheduler: number, worker: number, list: number, count: number): void;
  /** Fills the scheduler's `output`, and returns with how many packets. */
  dequeue(scheduler: number, most: number): number;
  mark(list: number, count: number, marks: number): void;
  /** Nanoseconds until the next alarm. */
  patience(scheduler: number): number;
  abandon(scheduler: number, worker: number): void;
}

/** One worker's instances of the compiled code. */
export class Runtime {
  readonly kernels: Kernels;
  /** It comes as a part, once a port has a tree. */
  scheduler?: SchedulerKernels;
  private readonly table = new WebAssembly.Table({ element: 'anyfunc', initial: 0 });

  constructor(
    private readonly arena: Arena,
    private readonly task: WorkerTask,
    private readonly copyPacket: (packet: number) => number,
  ) {
    const env = { memory: arena.memory, table: this.table, installParts: () => this.installParts() };
    this.kernels = instantiate<Kernels>(task.runtime, env);
    arena.set32(task.plan.record, WorkerRecord.parts, 0);
    this.installParts();
  }

  part(slot: number): (worker: number, packet: number) => number {
    this.installParts();
    return this.table.get(slot);
  }

  installParts(): void {
    const { arena, table } = this;
    const { record } = this.task.plan;
    while (arena.get32(record, WorkerRecord.parts) !== arena.get32(ROOT, Root.parts)) {
      const part: Part | undefined = receiveMessageOnPort(this.task.parts)?.message;
      if (!part) throw new Error('a compiled part was announced but not posted');
      if (part.slot >= table.length) table.grow(part.slot + 1);
      const exports = instantiate<{ run: () => number } | SchedulerKernels>(part.module, {
        memory: arena.memory,
        copyPacket: this.copyPacket,
      });
      if ('run' in exports) table.set(part.slot, exports.run);
      else this.scheduler = exports;
      arena.set32(record, WorkerRecord.parts, arena.get32(record, WorkerRecord.parts) + 1);
    }
  }
}
