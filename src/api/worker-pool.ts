import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { MessageChannel } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import type { Emit, ThreadEvent } from '../control/events.js';
import { shortName } from '../control/workers/supervisor.js';
import type { WorkerTask } from '../datapath/plan.js';
import type { Connection } from './connection.js';
import { entryPoint } from './threads.js';

const RETRY_MILLISECONDS = 5;
/** How long a worker gets to leave before its thread is ended. */
const NOTICE_MILLISECONDS = 1000;

interface Task {
  /** Ends its thread. */
  readonly abort: AbortController;
  isWantedOut: boolean;
  isOver: boolean;
}

/** The workers: a piscina pool in which each thread has one long task. A worker that dies is replaced. */
export class WorkerPool {
  /** Settles when every worker is ready to forward. */
  readonly ready: Promise<void>;
  /** Settles when every worker has returned, or one could not be started. */
  readonly finished: Promise<unknown>;
  private readonly pool: Piscina<WorkerTask, string | undefined>;
  /** By name: each worker's latest task, and the workers that have come as far as forwarding. */
  private readonly tasks = new Map<string, Task>();
  private readonly running = new Set<string>();
  private destroyed = false;

  constructor(
    Pool: typeof Piscina,
    private readonly connection: Connection,
    private readonly names: readonly string[],
    private readonly emit: Emit,
  ) {
    this.pool = new Pool({
      filename: entryPoint('datapath').href,
      minThreads: names.length,
      maxThreads: names.length,
      atomics: 'disabled',
      recordTiming: false,
      // The application's own flags, such as a loader or --input-type, are not for these threads.
      execArgv: [],
    });
    const started = new Promise<void>((resolve) =>
      this.pool.on('message', (event: ThreadEvent) => {
        if (event.type !== 'ready') emit(event);
        else if (this.running.add(event.worker as string).size === names.length) resolve();
      }),
    );
    this.finished = Promise.all(names.map((_, index) => this.keepRunning(index)));
    this.ready = Promise.race([started, this.finished]).then(() => {});
  }

  /**
   * Returns false if the worker is still starting. Its thread is kept for its successor if at all possible, because koffi
   * never frees what it has allocated for a thread.
   */
  restart(index: number): boolean {
    const task = this.runningTask(index);
    if (!task) return false;
    task.isWantedOut = true;
    this.connection.call('tellWorkerToLeave', index);
    // This thread may have been busy meanwhile, so it reads its messages before it judges.
    sleep(NOTICE_MILLISECONDS, undefined, { ref: false })
      .then(() => setImmediate())
      .then(() => task.isOver || this.terminate(index));
    return true;
  }

  /** Ends a worker's thread wherever it is. Returns false if it is still starting. */
  terminate(index: number): boolean {
    const task = this.runningTask(index);
    if (!task) return false;
    task.isWantedOut = true;
    task.abort.abort();
    return true;
  }

  destroy(): Promise<void> {
    this.destroyed = true;
    return this.pool.destroy();
  }

  private runningTask(index: number): Task | undefined {
    const name = this.names[index];
    return this.running.has(name) ? this.tasks.get(name) : undefined;
  }

  private async keepRunning(index: number): Promise<void> {
    const name = this.names[index];
    for (;;) {
      const task = { abort: new AbortController(), isWantedOut: false, isOver: false };
      this.tasks.set(name, task);
      const fault = await this.launch(index, task.abort.signal).catch((error: Error) => {
        if (this.destroyed || !this.running.has(name)) throw error;
        return error.message;
      });
      task.isOver = true;
      if (fault === undefined) return;
      // Word that it had started comes by another channel, so after a quick fault it may still be on its way.
      while (!this.running.delete(name) && !this.destroyed) await sleep(RETRY_MILLISECONDS);
      if (this.destroyed) return;
      const fate = task.isWantedOut ? 'was ended' : `has died (${fault})`;
      this.emit({ type: 'log', level: 'warning', message: `${shortName({ name })} ${fate}, and is being replaced` });
      while (!this.connection.call('recoverWorker', index)) await sleep(RETRY_MILLISECONDS).then(() => setImmediate());
    }
  }

  private launch(index: number, signal: AbortSignal): Promise<string | undefined> {
    const [parts, orders] = [new MessageChannel(), new MessageChannel()];
    const briefing = this.connection.call('briefWorker', index, parts.port1, orders.port1);
    return this.pool.run(
      { ...briefing, memory: this.connection.arena.memory, parts: parts.port2, orders: orders.port2 },
      { transferList: [parts.port2, orders.port2] as never, signal },
    );
  }
}
