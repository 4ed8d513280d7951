/** The forwarder's ports: their devices, their records in the arena, and the state of their links. */

import type { Limits } from '../flow/scope.js';
import type { Arena } from '../memory/arena.js';
import { Packet, Stage } from '../memory/packet.js';
import { LinkState, Port, portRecord } from '../memory/root.js';
import { type Device, type LinkReport, NO_MTU } from '../ports/device.js';
import { createDevice } from '../ports/devices.js';
import type { Log } from '../ports/port.js';
import { formatPortSpec, type PortSpec } from '../ports/spec.js';
import { peerOf } from './layout.js';

export interface PortInfo {
  readonly id: number;
  /** As `--port` takes it. */
  readonly spec: string;
  /** How it is driven, such as "1 queue, native, copy". */
  readonly mode: string;
  readonly link: LinkReport['state'];
  readonly stopped: boolean;
  /** Undefined if frames of any length can be sent. */
  readonly mtu?: number;
  /** The port that its Rx queues lead to. */
  readonly peer: number;
  /** If it is another port's TAP device to the kernel, that port. */
  readonly kernelOf?: number;
}

export class PortSet {
  readonly devices: Device[] = [];
  /** Packets that were still in the kernel's rings when their ports closed. */
  unsent = 0;
  /** No port receives. */
  paused = false;
  readonly stopped = new Set<number>();
  private readonly links: LinkReport[] = [];
  private finalCounters?: (Record<string, number> | undefined)[];

  constructor(
    private readonly arena: Arena,
    private readonly specs: readonly PortSpec[],
    private readonly limits: Limits,
    private readonly log: Log,
  ) {}

  createDevices(): void {
    const { arena, specs } = this;
    for (const [port, spec] of specs.entries()) {
      this.devices.push(createDevice(spec));
      const peer = this.peerOf(port);
      const fresh = portRecord(port) + Port.fresh.offset - Packet.source.offset;
      arena.set16(fresh, Packet.source, port);
      arena.set16(fresh, Packet.rxPort, port);
      arena.set16(fresh, Packet.txPort, peer);
      arena.set8(fresh, Packet.stage, port < this.limits.ports ? Stage.transfer : Stage.egress);
      arena.set32(portRecord(port), Port.peer, peer);
    }
  }

  /** Reads every link, and logs each change once. */
  watch(): void {
    if (this.finalCounters) return;
    for (const [port, device] of this.devices.entries()) {
      const before = this.links[port];
      const link = device.link() ?? before ?? { state: 'up', mtu: NO_MTU };
      this.links[port] = link;
      const stopped = this.stopped.has(port);
      if (stopped) this.arena.publish(portRecord(port), Port.stopped, 1);
      this.arena.publish(portRecord(port), Port.mtu, stopped ? 0 : link.mtu);
      this.arena.publish(portRecord(port), Port.stopped, Number(stopped));
      this.arena.publish(portRecord(port), Port.paused, Number(stopped || this.paused));
      this.arena.publish(portRecord(port), Port.link, LinkState[link.state]);
      const name = `port ${port} (${formatPortSpec(this.specs[port])})`;
      if (link.state !== (before?.state ?? 'up'))
        this.log(link.state === 'up' ? 'info' : 'warning', `${name} is ${link.state}`);
      if (before && link.mtu !== before.mtu) this.log('info', `${name} now has an MTU of ${link.mtu}`);
    }
  }

  describe(): PortInfo[] {
    return this.devices.map(({ mode }, id) => {
      const { state, mtu } = this.links[id];
      const spec = formatPortSpec(this.specs[id]);
      return {
        id,
        spec,
        mode,
        link: state,
        stopped: this.stopped.has(id),
        mtu: mtu === NO_MTU ? undefined : mtu,
        peer: this.peerOf(id),
        kernelOf: id < this.limits.ports ? undefined : this.peerOf(id),
      };
    });
  }

  private peerOf(port: number): number {
    return port < this.limits.ports ? peerOf(port, this.limits.ports) : this.limits.kernelPorts.indexOf(port);
  }

  kernelCounters(): (Record<string, number> | undefined)[] {
    return this.finalCounters ?? this.devices.map((device) => device.kernelCounters?.());
  }

  close(): void {
    if (this.finalCounters) return;
    this.finalCounters = this.links.length > 0 ? this.kernelCounters() : [];
    for (const device of this.devices) this.unsent += device.close();
  }
}
