/** The loop of every worker, in both layouts. */
import { Phase, ROOT, Root } from '../memory/root.js';
import { CLAIM_OUTLET, WorkerRecord } from '../memory/worker-record.js';
import type { TimedReceiver, Transmitter } from '../ports/port.js';
import { attachReceiver, attachTransmitter } from '../ports/queues.js';
import { Deliverer, InjectStage } from './application.js';
import type { WorkerContext } from './context.js';
import { Idler } from './idler.js';
import { Link } from './link.js';
import type { LinkHandle, WorkerPlan } from './plan.js';
import { Dispatcher, Pipeline, Spreader } from './sinks.js';
import { ReceiveStage, ReplayStage, RingStage, type Stage } from './stages.js';

import { TappedOutput } from './tap.js';
import { Detour, TrafficManager } from './traffic.js';

/** How long the kernel gets to finish sending when the forwarder stops. */
const LINGER_MILLISECONDS = 200;

export class Worker {
  private readonly receiving: Stage[];
  private readonly processing: Stage[];
  private readonly transmitting: Stage[];
  private readonly transmitters: Transmitter[] = [];
  private readonly managers: TrafficManager[] = [];
  private readonly spreadLinks: Link[];
  /** By ring, because the ports of one owner share a ring. */
  private readonly outputLinks = new Map<number, Link>();
  private readonly idler: Idler;

  constructor(
    private readonly context: WorkerContext,
    plan: WorkerPlan,
  ) {
    const outputs = plan.outputs.map((output, port): Transmitter | undefined => {
      if (!output || 'link' in output) return output && this.linkFor(output.link);
      const transmitter = attachTransmitter(context, port, output.transmitter);
      this.transmitters.push(transmitter);
      return new TappedOutput(context.tap, transmitter);
    });
    for (const [port, role] of plan.traffic.entries()) {
      const output = outputs[port] as Transmitter;
      if (role === 'own')
        outputs[port] = this.managers[this.managers.push(new TrafficManager(context, port, output)) - 1];
      else if (role) outputs[port] = new Detour(context, port, output, this.linkFor(role));
    }
    if (plan.pipeline >= 0) outputs[CLAIM_OUTLET] = new Deliverer(context, plan.pipeline);
    const dispatcher = new Dispatcher(context, outputs, [...this.outputLinks.values()]);
    const pipeline = new Pipeline(context, dispatcher);
    this.spreadLinks = plan.spreadTo.map((handle) => new Link(context, handle));
    const first = this.spreadLinks.length > 0 ? new Spreader(context, this.spreadLinks) : pipeline;

    const inputs = plan.receivers.map(
      ({ port, handle }) => new ReceiveStage(context, port, attachReceiver(context, port, handle), first),
    );
    this.receiving =
      context.replaying && inputs.length > 1 ? [new ReplayStage(inputs as ReceiveStage<TimedReceiver>[])] : inputs;
    this.processing = plan.processFrom.map((ring) => new RingStage(context, ring, pipeline, true));
    if (plan.injectFrom) this.processing.push(new InjectStage(context, plan.injectFrom, pipeline));
    this.transmitting = plan.transmitFrom.map((ring) => new RingStage(context, ring, dispatcher, false));
    this.idler = new Idler(context, plan);
  }

  /** Stopping moves down a packet's way: each ring closes when the stages that feed it have ended, so nothing is left behind. */
  run(): void {
    const { arena, frames } = this.context;
    const { receiving, processing, transmitting } = this;
    const phase = (): number => arena.get32(ROOT, Root.phase);

    this.runWhile([], () => phase() === Phase.waiting);
    this.runWhile([...receiving, ...processing, ...transmitting], () => phase() === Phase.forwarding);
    for (const link of this.spreadLinks) link.close();
    this.runWhile([...processing, ...transmitting], () => !processing.every((stage) => stage.ended));
    for (const link of this.outputLinks.values()) link.close();
    this.runWhile(transmitting, () => !transmitting.every((stage) => stage.ended));
    for (const manager of this.managers) manager.flush();
    const deadline = Date.now() + LINGER_MILLISECONDS;
    this.runWhile([], () => this.tend(true) && Date.now() < deadline);
    frames.shrink();
  }

  private runWhile(stages: readonly Stage[], condition: () => boolean): void {
    while (condition()) this.turn(stages);
  }

  private turn(stages: readonly Stage[]): void {
    this.context.runtime.installParts();
    let moved = 0;
    for (let n = 0; n < stages.length; n++) moved += stages[n].run();
    for (let n = 0; n < this.managers.length; n++) moved += this.managers[n].run();
    this.tend(false);
    if (moved > 0) this.idler.worked(moved);
    else if (this.idler.spin()) this.rest(stages);
  }

  private tend(idle: boolean): boolean {
    let sending = false;
    for (let n = 0; n < this.transmitters.length; n++) sending = this.transmitters[n].tend(idle) || sending;
    return sending;
  }

  private rest(stages: readonly Stage[]): void {
    const { arena, worker } = this.context;
    let exhausted = 1;
    for (let n = 0; n < this.receiving.length; n++) if (!this.receiving[n].ended) exhausted = 0;
    arena.publish(worker, WorkerRecord.exhausted, exhausted);
    let patience = Number.POSITIVE_INFINITY;
    for (let n = 0; n < this.managers.length; n++) patience = Math.min(patience, this.managers[n].patience);
    this.idler.sleep(stages, this.tend(true), patience);
  }

  private linkFor(handle: LinkHandle): Link {
    const link = this.outputLinks.get(handle.ring) ?? new Link(this.context, handle);
    this.outputLinks.set(handle.ring, link);
    return link;
  }
}
