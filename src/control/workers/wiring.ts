/** Decides which worker owns each queue, and by which rings the others reach it. */

import type { LinkHandle, PortPlan, WorkerAddress, WorkerPlan } from '../../datapath/plan.js';
import type { Queues } from '../../ports/device.js';
import type { Layout } from './layout.js';

export interface Workforce {
  readonly layout: Layout;
  /** I/O workers first. */
  readonly addresses: readonly WorkerAddress[];
  readonly cpus: readonly number[];
  readonly polls: boolean;
  /** Where the application puts the packets that it transmits. */
  readonly injectFrom: number;
  createRing(): number;
}

export class Wiring {
  readonly plans: readonly WorkerPlan[];
  private readonly pipelines: readonly WorkerPlan[];
  /** Those that do I/O. */
  private readonly owners: readonly WorkerPlan[];
  /** By port, the place among the owners of the one that has its first receiver. */
  private readonly firstOwner: number[] = [];
  private dealt = 0;

  constructor(private readonly workforce: Workforce) {
    const { layout, addresses, cpus, polls, injectFrom } = workforce;
    const cpuOf = (n: number): number => cpus[n % cpus.length];
    this.plans = addresses.map((address, n) => ({
      ...address,
      name: n < layout.ioWorkers ? `weir-io${n}` : `weir-worker${n - layout.ioWorkers}`,
      cpu: cpuOf(n),
      polls,
      crowded: addresses.some((_, other) => other !== n && cpuOf(other) === cpuOf(n)),
      pipeline: Math.max(-1, n - layout.ioWorkers),
      injectFrom: n === layout.ioWorkers ? injectFrom : undefined,
      ...{ spreadTo: [], processFrom: [], transmitTo: [], transmitFrom: [], ports: [] },
    }));
    this.pipelines = this.plans.slice(layout.ioWorkers);
    this.owners = layout.ioWorkers > 0 ? this.plans.slice(0, layout.ioWorkers) : this.pipelines;
    for (const owner of this.plans.slice(0, layout.ioWorkers))
      owner.spreadTo.push(...this.pipelines.map((plan) => this.connect(plan, plan.processFrom)));
  }

  /** The addresses of all rings between workers. */
  get rings(): number[] {
    return this.plans.flatMap(({ processFrom, transmitFrom }) => [...processFrom, ...transmitFrom]);
  }

  addPorts(ports: readonly { port: number; peer: number; queues: Queues }[]): void {
    for (const { port, queues } of ports) {
      for (const plan of this.plans) plan.ports[port] = { receivers: [] };
      this.firstOwner[port] ??= this.dealt;
      this.dealt += queues.receivers.length;
      for (const [n, handle] of queues.receivers.entries()) partOf(this.owner(port, n), port).receivers.push(handle);
    }
    for (const { port, peer, queues } of ports) this.addOutputs(port, peer, queues);
  }

  removePort(port: number): void {
    for (const plan of this.plans) plan.ports[port] = undefined;
  }

  private owner(port: number, nth: number): WorkerPlan {
    return this.owners[((this.firstOwner[port] ?? 0) + nth) % this.owners.length];
  }

  private addOutputs(port: number, peer: number, { transmitters, shared }: Queues): void {
    const { pipelines, owners } = this;
    // The worker that receives from the paired port is the one that most packets for this port come from.
    const senders = (shared ? pipelines : transmitters.slice(0, owners.length)).map((_, n) => {
      const sender = shared ? pipelines[n] : this.owner(peer, n);
      partOf(sender, port).output = { transmitter: transmitters[shared ? 0 : n] };
      return sender;
    });
    partOf(senders[0], port).traffic = 'own';
    for (const [n, plan] of pipelines.entries()) {
      const part = partOf(plan, port);
      const sender = part.output ? plan : senders[n % senders.length];
      part.output ??= { link: this.link(plan, sender) };
      if (sender !== senders[0]) part.traffic = this.link(plan, senders[0]);
    }
  }

  private link({ transmitTo }: WorkerPlan, to: WorkerPlan): LinkHandle {
    const known = transmitTo.find(({ consumer }) => consumer.record === to.record);
    return known ?? transmitTo[transmitTo.push(this.connect(to, to.transmitFrom)) - 1];
  }

  private connect({ record, wake }: WorkerPlan, rings: number[]): LinkHandle {
    return { ring: rings[rings.push(this.workforce.createRing()) - 1], consumer: { record, wake } };
  }
}

const partOf = (plan: WorkerPlan, port: number): PortPlan => plan.ports[port] as PortPlan;
