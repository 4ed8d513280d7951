/** Decides how many workers there are, and which owns what. */
import type { LinkHandle, WorkerAddress, WorkerPlan } from '../datapath/plan.js';
import type { Device, Queues } from '../ports/device.js';
import type { Settings } from './options.js';

const MOST_DEFAULT_WORKERS = 4;

export interface Layout {
  readonly workers: number;
  readonly ioWorkers: number;
}

/** Port 0 pairs with 1, 2 with 3, and a last odd port with itself. */
export const peerOf = (port: number, ports: number): number => ((port ^ 1) < ports ? port ^ 1 : port);

export function isReplay(devices: readonly Pick<Device, 'input'>[]): boolean {
  return devices.some(({ input }) => input === 'finite') && devices.every(({ input }) => input !== 'endless');
}

/**
 * The kernel's work for a packet costs many times the rules', so by default every worker does its own I/O. One core is
 * left to the control thread and the kernel. I/O workers appear when there are more workers than queues to give them.
 */
export function chooseLayout(
  settings: Settings,
  devices: readonly Pick<Device, 'input' | 'parallelism'>[],
  cores: number,
): Layout {
  const inputs = isReplay(devices)
    ? 1
    : Math.max(
        1,
        devices.reduce((sum, { parallelism }) => sum + parallelism, 0),
      );
  const available = (settings.cpus?.length ?? Math.min(cores - 1, MOST_DEFAULT_WORKERS)) - (settings.ioWorkers ?? 0);
  const workers = settings.workers ?? Math.max(1, settings.ioWorkers ? available : Math.min(available, inputs));
  return { workers, ioWorkers: settings.ioWorkers ?? (workers > inputs ? 1 : 0) };
}

export interface Wiring {
  readonly layout: Layout;
  /** I/O workers first. */
  readonly addresses: readonly WorkerAddress[];
  readonly cpus: readonly number[];
  /** By port. */
  readonly queues: readonly Queues[];
  /** Where the application puts the packets that it transmits. */
  readonly injectFrom: number;
  createRing(): number;
}

export function planWorkers({ layout, addresses, cpus, queues, injectFrom, createRing }: Wiring): WorkerPlan[] {
  const cpuOf = (n: number): number => cpus[n % cpus.length];
  const plans = addresses.map((address, n): WorkerPlan => {
    const name = n < layout.ioWorkers ? `weir-io${n}` : `weir-worker${n - layout.ioWorkers}`;
    const crowded = addresses.some((_, other) => other !== n && cpuOf(other) === cpuOf(n));
    return {
      ...address,
      name,
      cpu: cpuOf(n),
      crowded,
      pipeline: Math.max(-1, n - layout.ioWorkers),
      injectFrom: n === layout.ioWorkers ? injectFrom : undefined,
      receivers: [],
      spreadTo: [],
      processFrom: [],
      transmitFrom: [],
      outputs: [],
      traffic: [],
    };
  });
  const pipelines = plans.slice(layout.ioWorkers);
  const owners = layout.ioWorkers > 0 ? plans.slice(0, layout.ioWorkers) : pipelines;
  const connect = ({ record, wake }: WorkerPlan, rings: number[]): LinkHandle => ({
    ring: rings[rings.push(createRing()) - 1],
    consumer: { record, wake },
  });

  let dealt = 0;
  const firstOwner = queues.map(({ receivers }, port) => {
    for (const handle of receivers) owners[dealt++ % owners.length].receivers.push({ port, handle });
    return dealt - receivers.length;
  });
  if (layout.ioWorkers > 0) {
    for (const owner of owners) {
      if (owner.receivers.length > 0) owner.spreadTo.push(...pipelines.map((plan) => connect(plan, plan.processFrom)));
    }
  }

  const links = new Map<string, LinkHandle>();
  const linkBetween = (from: WorkerPlan, to: WorkerPlan): LinkHandle => {
    const link = links.get(from.name + to.name) ?? connect(to, to.transmitFrom);
    links.set(from.name + to.name, link);
    return link;
  };
  queues.forEach(({ transmitters, shared }, port) => {
    // The worker that receives from the paired port is the one that most packets for this port come from.
    const senders = (shared ? pipelines : transmitters.slice(0, owners.length)).map((_, n) => {
      const sender = shared ? pipelines[n] : owners[(firstOwner[peerOf(port, queues.length)] + n) % owners.length];
      sender.outputs[port] = { transmitter: transmitters[shared ? 0 : n] };
      return sender;
    });
    senders[0].traffic[port] = 'own';
    pipelines.forEach((plan, n) => {
      const sender = plan.outputs[port] ? plan : senders[n % senders.length];
      plan.outputs[port] ??= { link: linkBetween(plan, sender) };
      if (sender !== senders[0]) plan.traffic[port] = linkBetween(plan, senders[0]);
    });
  });
  return plans;
}
