/** Everything that the control thread owns, and the calls by which the library reaches it. */
import type { MessagePort } from 'node:worker_threads';
import { runtimeModule } from '../compile/runtime/index.js';
import type { WorkerAddress, WorkerPlan, WorkerTask } from '../datapath/plan.js';
import { preferHugePages, wipePages } from '../linux/pages.js';
import type { Arena } from '../memory/arena.js';
import { FramePool } from '../memory/frame-pool.js';
import { Heap } from '../memory/heap.js';
import { Phase, ROOT, Root } from '../memory/root.js';
import { WorkerRecord } from '../memory/worker-record.js';
import type { Log } from '../ports/port.js';
import { optimise } from '../wasm/module.js';
import { claimCalls } from './claims.js';
import { Datapath } from './datapath.js';
import { type Answer, type Emit, packError, type Request } from './events.js';
import { FlowEngine } from './flow-engine.js';
import type { Settings } from './options.js';
import { busiest, type Overview } from './overview.js';
import { type PortInfo, PortSet } from './port-set.js';
import { Books, type Statistics } from './statistics.js';
import { tapCalls } from './tap-calls.js';
import { type Trace, Tracer } from './tracer.js';
import { trafficCalls } from './traffic-calls.js';

const WATCH_MILLISECONDS = 100;
const SOON_MILLISECONDS = 2;

export interface WorkerInfo {
  readonly name: string;
  readonly cpu: number;
}

export class Controller {
  readonly engine: FlowEngine;
  private readonly ports: PortSet;
  private readonly datapath: Datapath;
  private readonly books: Books;
  private readonly trafficCalls: ReturnType<typeof trafficCalls>;
  private readonly handlers: Record<string, (...values: never[]) => unknown>;
  private runtime?: WebAssembly.Module;
  private tracer?: Tracer;
  private startedAt?: number;
  private stoppedAt?: number;
  private watchedAt = 0;
  private drained = false;

  constructor(
    private readonly arena: Arena,
    private readonly settings: Settings,
    private readonly emit: Emit,
  ) {
    const log: Log = (level, message) => emit({ type: 'log', level, message });
    preferHugePages(arena);
    const heap = new Heap(arena, ROOT + Root.SIZE, (address, size) => wipePages(arena, address, size));
    this.ports = new PortSet(arena, settings.ports, settings.limits, log);
    try {
      this.ports.createDevices();
      this.datapath = new Datapath(heap, settings, this.ports.devices, log);
      this.ports.watch();
    } catch (error) {
      this.ports.close();
      throw error;
    }
    this.engine = new FlowEngine(heap, this.datapath, settings, emit, (request) => this.answer(request));
    const records = this.datapath.plans.map(({ record }) => record);
    this.books = new Books(arena, records, settings.ports.length, settings.queues);
    this.trafficCalls = trafficCalls(this.engine, this.datapath, settings.ports.length, settings.queues);
    this.handlers = this.calls();
  }

  answer({ call, values }: Request): Answer {
    try {
      return { result: this.handlers[call](...(values as never[])) };
    } catch (error) {
      return { error: packError(error) };
    }
  }

  calls() {
    const { heap, workers } = this.engine.workshop;
    return {
      ...this.engine.calls(),
      ...this.trafficCalls,
      ...tapCalls(this.engine, () => this.datapath.plans.map(({ record }) => record)),
      ...claimCalls(heap, workers.length, this.settings.queues),
      injectionPoint: (): { ring: number; worker: WorkerAddress } => {
        const { injectFrom, record, wake } = this.datapath.plans[this.datapath.layout.ioWorkers];
        return { ring: injectFrom as number, worker: { record, wake } };
      },
      describePorts: (): PortInfo[] => this.ports.describe(),
      describeWorkers: (): WorkerInfo[] => this.datapath.plans.map(({ name, cpu }: WorkerPlan) => ({ name, cpu })),
      statistics: (): Statistics => this.statistics(),
      overview: (): Overview => this.overview(),
      trace: (port: number, frame: Uint8Array): Trace => {
        this.tracer ??= new Tracer(this.engine, this.settings.ports.length, this.settings.queues);
        return this.tracer.trace(port, frame, this.datapath.clock().now);
      },
      setPaused: (paused: boolean): void => {
        this.ports.paused = paused;
        this.applyPortStates();
      },
      setPortStopped: (port: number, stopped: boolean): void => {
        this.ports.stopped[stopped ? 'add' : 'delete'](port);
        this.applyPortStates();
      },
      prepareOutputs: (): void => {
        for (const device of this.ports.devices) device.start?.();
      },
      briefWorker: (index: number, parts: MessagePort): Omit<WorkerTask, 'memory' | 'parts'> =>
        this.briefWorker(index, parts),
      start: (): void => {
        this.startedAt = performance.now();
        this.datapath.setPhase(Phase.forwarding);
      },
      stop: (): void => this.datapath.setPhase(Phase.stopping),
      /** Once every worker has returned. */
      closePorts: (): void => {
        this.stoppedAt ??= performance.now();
        this.ports.close();
      },
    };
  }

  /** Does the chores that no one asks for, and returns how many milliseconds the next can wait. */
  housekeep(): number {
    const now = performance.now();
    if (now - this.watchedAt >= WATCH_MILLISECONDS) {
      this.watchedAt = now;
      this.ports.watch();
    }
    const draining = this.datapath.replaying && this.startedAt !== undefined && !this.drained;
    if (draining && this.datapath.exhausted) this.finishReplay();
    const untidy = this.engine.workshop.tidy();
    if (this.engine.ageing.advance()) return 0;
    return untidy || draining ? SOON_MILLISECONDS : WATCH_MILLISECONDS;
  }

  close(): void {
    this.ports.close();
    this.datapath.close();
    this.engine.forms.close();
  }

  /** Once all that is left waits in leaves, time goes on without input. */
  private finishReplay(): void {
    const waiting = this.trafficCalls.waitingPackets();
    const queued = this.books.queued();
    this.drained = queued === 0;
    if (this.drained) this.emit({ type: 'drained' });
    else if (queued === waiting && waiting === this.trafficCalls.waitingPackets()) this.datapath.flush();
  }

  private applyPortStates(): void {
    this.ports.watch();
    this.datapath.wakeAll();
  }

  private overview(): Overview {
    const { readAllCounts, firstMeters } = this.engine.calls();
    const workers = this.datapath.plans.map(({ name, record }) => ({
      name: name.replace('weir-', ''),
      idleSeconds: this.arena.getFloat(record, WorkerRecord.idleNanoseconds) / 1e9,
      bursts: this.arena.getFloat(record, WorkerRecord.bursts),
      packets: this.arena.getFloat(record, WorkerRecord.moved),
    }));
    return { workers, rules: busiest(readAllCounts()), meters: firstMeters(), nodes: this.trafficCalls.firstNodes() };
  }

  private briefWorker(index: number, parts: MessagePort): Omit<WorkerTask, 'memory' | 'parts'> {
    const { frames, replaying, plans } = this.datapath;
    this.engine.forms.subscribe(index, parts);
    this.runtime ??= optimise(runtimeModule());
    return { runtime: this.runtime, frames, replaying, plan: plans[index] };
  }

  private statistics(): Statistics {
    const { books, startedAt } = this;
    const kernel = this.ports.kernelCounters();
    const drops = books.drops();
    drops['link-down'] += this.ports.unsent;
    const { total, free } = new FramePool(this.arena, this.datapath.frames);
    return {
      seconds: startedAt === undefined ? 0 : ((this.stoppedAt ?? performance.now()) - startedAt) / 1000,
      ports: books.ports().map((port) => (kernel[port.id] ? { ...port, kernel: kernel[port.id] } : port)),
      drops,
      copies: books.total('copies'),
      injected: books.total('injected'),
      delivered: books.total('delivered'),
      memory: { size: this.arena.size, used: this.engine.workshop.heap.used },
      queued: books.queued() - this.ports.unsent,
      frames: { total, free },
    };
  }
}

export type Calls = ReturnType<Controller['calls']>;
