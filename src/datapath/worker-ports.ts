/** A worker's queues and rings. They change between turns, as ports come and go. */

import { CLAIM_OUTLET } from '../memory/worker-record.js';
import type { TimedReceiver, Transmitter } from '../ports/port.js';
import { attachReceiver, attachTransmitter } from '../ports/queues.js';
import { Deliverer } from './application.js';
import { CapturedOutput } from './capture.js';
import type { WorkerContext } from './context.js';
import { Link } from './link.js';
import type { LinkHandle, PortPlan, TransmitRings, WorkerPlan } from './plan.js';
import { Dispatcher, Pipeline, type Sink, Spreader } from './sinks.js';
import { ReceiveStage, ReplayStage, RingStage, type Stage } from './stages.js';
import { Detour, TrafficManager } from './traffic.js';

interface Part {
  readonly inputs: ReceiveStage[];
  transmitter?: Transmitter;
  manager?: TrafficManager;
}

export class WorkerPorts {
  readonly pipeline: Pipeline;
  readonly spreadLinks: Link[];
  readonly transmitLinks: Link[] = [];
  readonly transmitting: Stage[] = [];
  receiving: Stage[] = [];
  transmitters: Transmitter[] = [];
  managers: TrafficManager[] = [];
  private readonly parts: (Part | undefined)[] = [];
  /** By outlet. */
  private readonly outputs: Transmitter[];
  /** For the packets that were on their way when their port went. */
  private readonly nowhere: Transmitter;
  private readonly dispatcher: Dispatcher;
  private readonly first: Sink;

  constructor(
    private readonly context: WorkerContext,
    plan: WorkerPlan,
  ) {
    this.nowhere = { transmit: (list, count) => context.drop(list, count, 'no-port'), tend: () => false };
    this.outputs = Array(CLAIM_OUTLET).fill(this.nowhere);
    this.outputs[CLAIM_OUTLET] = new Deliverer(context, plan.pipeline);
    this.dispatcher = new Dispatcher(context, this.outputs, this.transmitLinks);
    this.pipeline = new Pipeline(context, this.dispatcher);
    this.spreadLinks = plan.spreadTo.map((handle) => new Link(context, handle));
    this.first = this.spreadLinks.length > 0 ? new Spreader(context, this.spreadLinks) : this.pipeline;
    this.addRings(plan);
    for (const [port, part] of plan.ports.entries()) this.setPort(port, part);
  }

  /** Those that it does not have yet. */
  addRings({ transmitTo, transmitFrom }: TransmitRings): void {
    const { context, transmitLinks, transmitting } = this;
    for (const handle of transmitTo.slice(transmitLinks.length)) transmitLinks.push(new Link(context, handle));
    for (const ring of transmitFrom.slice(transmitting.length))
      transmitting.push(new RingStage(context, ring, this.dispatcher, false));
  }

  /** What it holds for the port as it was is sent first. */
  setPort(port: number, plan?: PortPlan): void {
    this.parts[port]?.manager?.flush();
    this.parts[port]?.transmitter?.tend(true);
    this.outputs[port] = this.nowhere;
    this.parts[port] = plan && this.attach(port, plan);

    const parts = this.parts.flatMap((part) => part ?? []);
    const inputs = parts.flatMap((part) => part.inputs);
    this.receiving =
      this.context.replaying && inputs.length > 1 ? [new ReplayStage(inputs as ReceiveStage<TimedReceiver>[])] : inputs;
    this.transmitters = parts.flatMap(({ transmitter }) => transmitter ?? []);
    this.managers = parts.flatMap(({ manager }) => manager ?? []);
  }

  private attach(port: number, { receivers, output, traffic }: PortPlan): Part {
    const { context, outputs } = this;
    const linkFor = ({ ring }: LinkHandle): Link =>
      this.transmitLinks.find((link) => link.handle.ring === ring) as Link;
    const part: Part = {
      inputs: receivers.map(
        (handle) => new ReceiveStage(context, port, attachReceiver(context, port, handle), this.first),
      ),
    };
    if (output && 'link' in output) outputs[port] = linkFor(output.link);
    else if (output) {
      part.transmitter = attachTransmitter(context, port, output.transmitter);
      outputs[port] = new CapturedOutput(context.capture, part.transmitter);
    }
    if (traffic === 'own') outputs[port] = part.manager = new TrafficManager(context, port, outputs[port]);
    else if (traffic) outputs[port] = new Detour(context, port, outputs[port], linkFor(traffic));
    return part;
  }
}
