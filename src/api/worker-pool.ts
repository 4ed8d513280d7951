import { MessageChannel } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import type { Emit, ThreadEvent } from '../control/events.js';
import type { WorkerTask } from '../datapath/plan.js';
import type { Connection } from './connection.js';
import { entryPoint } from './threads.js';

/** The workers: a piscina pool in which each thread has one long task. */
export class WorkerPool {
  /** Settles when every worker is ready to forward. */
  readonly ready: Promise<void>;
  /** Settles when every worker has returned, or one has failed. */
  readonly finished: Promise<unknown>;
  private readonly pool: Piscina<WorkerTask, void>;

  constructor(
    Pool: typeof Piscina,
    private readonly connection: Connection,
    size: number,
    emit: Emit,
  ) {
    this.pool = new Pool({
      filename: entryPoint('datapath').href,
      minThreads: size,
      maxThreads: size,
      atomics: 'disabled',
      recordTiming: false,
      // The application's own flags, such as a loader or --input-type, are not for these threads.
      execArgv: [],
    });
    let starting = size;
    const started = new Promise<void>((resolve) =>
      this.pool.on('message', (event: ThreadEvent) => {
        if (event.type !== 'ready') emit(event);
        else if (--starting === 0) resolve();
      }),
    );
    this.finished = Promise.all(Array.from({ length: size }, (_, index) => this.launch(index)));
    this.ready = Promise.race([started, this.finished]).then(() => {});
  }

  destroy(): Promise<void> {
    return this.pool.destroy();
  }

  private launch(index: number): Promise<void> {
    const { port1, port2: parts } = new MessageChannel();
    const briefing = this.connection.call('briefWorker', index, port1);
    return this.pool.run(
      { ...briefing, memory: this.connection.arena.memory, parts },
      { transferList: [parts] as never },
    );
  }
}
