import { EventEmitter } from 'node:events';
import { MessageChannel, Worker } from 'node:worker_threads';
import type { WorkerInfo } from '../control/controller.js';
import { type ThreadEvent, unpackError } from '../control/events.js';
import { type ForwarderOptions, settle } from '../control/options.js';
import type { PortInfo } from '../control/port-set.js';
import type { ControlTask } from '../control/server.js';
import type { Statistics } from '../control/statistics.js';
import { Arena } from '../memory/arena.js';
import type { LogLevel } from '../ports/port.js';
import { Connection } from './connection.js';
import { Flows } from './flows.js';
import { entryPoint } from './threads.js';
import { WorkerPool } from './worker-pool.js';

export interface LogEntry {
  readonly level: LogLevel;
  readonly message: string;
}

export interface ForwarderEvents {
  log: [LogEntry];
  /** All inputs were finite captures, and every packet of them has been dealt with. */
  drained: [];
  /** A thread has failed, and the forwarder cannot go on. Close it. */
  error: [Error];
}

/** Resolves with what the control thread said while it opened the ports. */
function opened(thread: Worker): Promise<ThreadEvent[]> {
  const early: ThreadEvent[] = [];
  return new Promise((resolve, reject) => {
    thread.once('error', reject).on('message', function listen(event: ThreadEvent) {
      if (event.type === 'failed') reject(unpackError(event.error));
      if (event.type !== 'ready') early.push(event);
      else resolve(thread.off('error', reject).off('message', listen) && early);
    });
  });
}

/** A packet forwarder: its ports, its rules and its threads. It keeps the process alive until it is closed. */
export class Forwarder extends EventEmitter<ForwarderEvents> {
  readonly flow: Flows;
  private readonly exited: Promise<unknown>;
  private pool?: WorkerPool;
  private stopping?: Promise<void>;

  private constructor(
    control: Worker,
    private readonly connection: Connection,
    ports: number,
    /** The logical Rx and Tx queues of each port. */
    readonly queues: number,
  ) {
    super();
    this.flow = new Flows(connection, { ports, queues });
    this.exited = new Promise((resolve) => control.once('exit', resolve));
    control.on('message', (event) => this.handle(event)).on('error', (error) => this.emit('error', error));
  }

  /** Opens the ports. No packet is read, and no output file touched, before `start`. */
  static async open(options: ForwarderOptions): Promise<Forwarder> {
    const settings = settle(options);
    const arena = Arena.reserve();
    const { port1, port2: port } = new MessageChannel();
    const workerData: ControlTask = { memory: arena.memory, settings, port };
    const control = new Worker(entryPoint('control'), { workerData, transferList: [port], execArgv: [] });
    const early = await opened(control);
    const forwarder = new Forwarder(control, new Connection(arena, port1), settings.ports.length, settings.queues);
    // After the caller has had the chance to listen.
    setImmediate(() => early.map((event) => forwarder.handle(event)));
    return forwarder;
  }

  ports(): PortInfo[] {
    return this.connection.call('describePorts');
  }

  workers(): WorkerInfo[] {
    return this.connection.call('describeWorkers');
  }

  statistics(): Statistics {
    return this.connection.call('statistics');
  }

  /** Resolves when packets are being forwarded. */
  async start(): Promise<void> {
    if (this.pool || this.stopping) throw new Error('a forwarder starts only once');
    this.connection.call('prepareOutputs');
    const pool = new WorkerPool(this.connection, this.workers().length, (event) => this.handle(event));
    this.pool = pool;
    await pool.ready;
    pool.finished.catch((error) => {
      if (!this.stopping) this.emit('error', error);
    });
    if (!this.stopping) this.connection.call('start');
  }

  /** Stops receiving, sends what is queued, and closes the ports and their files. Rules and statistics can still be read. */
  stop(): Promise<void> {
    this.stopping ??= (async () => {
      try {
        this.connection.call('stop');
        await this.pool?.finished;
      } finally {
        await this.pool?.destroy();
      }
      this.connection.call('closePorts');
    })();
    return this.stopping;
  }

  /** Stops, and ends every thread. */
  async close(): Promise<void> {
    try {
      await this.stop();
    } finally {
      this.connection.shutDown();
      await this.exited;
    }
  }

  private handle(event: ThreadEvent): void {
    if (event.type === 'log') this.emit('log', { level: event.level, message: event.message });
    else if (event.type === 'drained') this.emit('drained');
    else if (event.type === 'failed') this.emit('error', unpackError(event.error));
  }
}
