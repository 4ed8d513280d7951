/** The control thread's side of the workers: their records, frames and rings. */

import type { WorkerAddress, WorkerPlan } from '../../datapath/plan.js';
import { libc } from '../../linux/libc.js';
import { preferNode } from '../../linux/numa.js';
import { createEvent, signalEvent } from '../../linux/poll.js';
import { COUNTER_STRIDE } from '../../memory/counter-pool.js';
import { createFrames, type FrameClass } from '../../memory/frames/pool.js';
import type { Heap } from '../../memory/heap.js';
import { alignUp, CACHE_LINE } from '../../memory/layout.js';
import { PACKET_RING_SIZE } from '../../memory/packet-ring.js';
import { Ring } from '../../memory/ring.js';
import { ROOT, Root } from '../../memory/root.js';
import { PortCounters, portCounters, WorkerRecord } from '../../memory/worker-record.js';
import type { Device } from '../../ports/device.js';
import { UsageError } from '../../ports/errors.js';
import type { ArenaPlan } from '../hairpin/arena-plan.js';
import type { Settings } from '../options.js';
import { chooseLayout, isReplay, type Layout } from './layout.js';
import { bindingQuota, coresOf, homeNode, placementWarnings, rankCpus, surveyMachine } from './placement.js';
import { Wiring } from './wiring.js';

const RING_CAPACITY = 2048;
const SPIN_NANOSECONDS = 100_000;
/** For each worker: its cache, its burst, and the rings that lead to and from it. */
const FRAMES_PER_WORKER = 4096;

/** For the kernel's rings of AF_XDP ports that are attached later. */
const SPARE_FRAMES = 4096;

export class Datapath {
  readonly wiring: Wiring;
  /** The most that all devices together may hold. */
  readonly deviceFrames: number;
  readonly layout: Layout;
  readonly replaying: boolean;
  readonly frames: readonly FrameClass[];
  readonly plans: readonly WorkerPlan[];
  readonly queueFrames: number;
  /** Of what will slow the workers where they are. */
  readonly warnings: readonly string[];

  private readonly heap: Heap;

  constructor(
    private readonly memory: ArenaPlan,
    private readonly settings: Settings,
    devices: readonly Device[],
  ) {
    const { heap } = memory;
    this.heap = heap;
    const machine = surveyMachine(settings.ports);
    const layout = chooseLayout(settings, devices, coresOf(machine));
    const threads = layout.workers + layout.ioWorkers;
    if (settings.cpus && settings.cpus.length > threads && (settings.workers || settings.ioWorkers)) {
      throw new UsageError(`${settings.cpus.length} CPUs are given for ${threads} worker${threads > 1 ? 's' : ''}`);
    }
    this.layout = layout;
    this.replaying = isReplay(devices);
    const cpus = (settings.cpus ?? rankCpus(machine)).slice(0, threads);
    this.warnings = this.replaying ? [] : placementWarnings(machine, cpus);
    const home = homeNode(machine, cpus);
    if (home !== undefined) preferNode(heap.arena, home);
    // Under a quota, time that is spent in spinning is taken from the packets that come later in the period.
    const spin = bindingQuota(machine, cpus) ? 0 : SPIN_NANOSECONDS;

    // What JavaScript touches for each packet comes first, where addresses are small integers.
    const records = Array.from({ length: threads }, (_, n) =>
      this.createRecord(Math.max(0, n - layout.ioWorkers), spin),
    );
    const held = devices.reduce((sum, { framesHeld }) => sum + framesHeld, 0);
    // AF_XDP locks every frame in memory. Otherwise one costs nothing until it is used.
    this.queueFrames =
      settings.queueFrames ?? Math.max(held > 0 ? 4096 : 16_384, Math.min(2 * settings.queues, 2 ** 17));
    this.deviceFrames = held + SPARE_FRAMES;
    this.frames = createFrames(heap, this.deviceFrames + threads * FRAMES_PER_WORKER + this.queueFrames);
    const addresses = records.map((record): WorkerAddress => ({ record, wake: createEvent() }));
    const injectFrom = heap.allocate(PACKET_RING_SIZE);
    this.wiring = new Wiring({
      layout,
      addresses,
      cpus,
      polls: Boolean(settings.poll),
      injectFrom,
      createRing: () => this.createRing(),
    });
    this.plans = this.wiring.plans;
    memory.kernel?.addRecords(heap, layout.workers);
  }

  get records(): number[] {
    return this.plans.map(({ record }) => record);
  }

  /** Gives every worker the counters of a port, unless it has them. */
  addCounters(port: number): void {
    const { heap, settings, memory } = this;
    memory.kernel?.addCounters(memory.tables, port, settings.queues);
    for (const counters of this.records.map((record) => portCounters(record, port))) {
      if (heap.arena.get32(counters, PortCounters.queuePackets)) continue;
      heap.arena.publish(counters, PortCounters.queuePackets, heap.allocate(alignUp(settings.queues * 8, CACHE_LINE)));
    }
  }

  /** The records of the workers that apply rules. */
  get pipelines(): number[] {
    return this.plans.slice(this.layout.ioWorkers).map(({ record }) => record);
  }

  get exhausted(): boolean {
    return this.plans.every(({ record }) => this.heap.arena.acquire(record, WorkerRecord.exhausted) === 1);
  }

  /** In nanoseconds: the monotonic clock, or in a replay the latest packet's time. `origin` is when the clock began. */
  clock(): { origin: number; now: number } {
    if (!this.replaying) return { origin: 0, now: Number(process.hrtime.bigint()) };
    const times = (member: 'firstTime' | 'latestTime'): number[] =>
      this.plans
        .map(({ record }) => Number(this.heap.arena.get64(record, WorkerRecord[member])) - 1)
        .filter((time) => time >= 0);
    const now = Math.max(0, ...times('latestTime'));
    return { origin: Math.min(now, ...times('firstTime')), now };
  }

  setPhase(phase: number): void {
    this.heap.arena.publish(ROOT, Root.phase, phase);
    this.wakeAll();
  }

  flush(): void {
    this.heap.arena.publish(ROOT, Root.flushes, this.heap.arena.get32(ROOT, Root.flushes) + 1);
    this.wakeAll();
  }

  wakeAll(): void {
    for (const { wake } of this.plans) signalEvent(wake);
  }

  close(): void {
    for (const { wake } of this.plans) libc.close(wake);
  }

  private createRecord(counterCopy: number, spin: number): number {
    const { heap } = this;
    const record = heap.allocate(WorkerRecord.SIZE);
    // Fixed, so that a replay gives the same result on every run.
    heap.arena.set64(record, WorkerRecord.random, BigInt(counterCopy) << 48n);
    heap.arena.set32(record, WorkerRecord.counterOffset, counterCopy * COUNTER_STRIDE);
    heap.arena.set32(record, WorkerRecord.spin, spin);
    return record;
  }

  private createRing(): number {
    const byteOffset = this.heap.allocate(Ring.byteLength(RING_CAPACITY));
    return Ring.create(RING_CAPACITY, { buffer: this.heap.arena.buffer, byteOffset }).byteOffset;
  }
}
