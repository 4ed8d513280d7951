import {
  cardRingSize,
  driverName,
  holdPromiscuous,
  type Link,
  queueCounts,
  readChannels,
  readLink,
  setUp,
} from '../../linux/interface.js';
import { libc, SystemError } from '../../linux/libc.js';
import { sendsXdpFrames } from '../../linux/netlink/netdev.js';
import { type LinkRecord, peerHasXdp, readLinks } from '../../linux/netlink/rtnetlink.js';
import { raiseLockLimit } from '../../linux/pages.js';
import { busyPollWarnings, preferBusyPolling } from '../../linux/xdp/busy-poll.js';
import type { XdpProgram } from '../../linux/xdp/program.js';
import { STANDARD_FRAME } from '../../memory/frames/pool.js';
import { PAGE } from '../../memory/layout.js';
import { Exit } from '../../memory/root.js';
import type { Device, DeviceContext, LinkReport, Queues } from '../device.js';
import { SetupError } from '../errors.js';
import type { Exits, Hook } from '../hook.js';
import { findInterface } from '../interface.js';
import type { XdpSpec } from '../spec.js';
import { describe, explain, offloadWarnings } from './advice.js';
import { attachProgram } from './attaching.js';
import { bindSockets } from './binding.js';
import { MOST_BUFFERS, type XdpHandle } from './handle.js';
import { chooseSizes, type Leftover, ringToFill, type Sizes } from './sizing.js';
import type { Sockets } from './sockets.js';

/** An Ethernet header and two tags. */
const BEYOND_MTU = 22;

/** Drivers behind which the sender may be a stack that counts on a card to finish its checksums. */
const PARAVIRTUAL = ['veth', 'tun', 'virtio_net', 'vif', 'hv_netvsc'];
/** Those that send redirected frames whenever they have a program, for kernels that do not say. */
const REDIRECT_TARGETS = 'bnxt_en ena i40e ice igb igc ixgbe mlx5_core tun virtio_net'.split(' ');

const largestMtu = (multiBuffer: boolean): number => STANDARD_FRAME * (multiBuffer ? MOST_BUFFERS : 1) - BEYOND_MTU;

function rxChannels(name: string): number {
  const { rx, combined } = readChannels(name);
  return rx.count + combined.count;
}

export class XdpDevice implements Device {
  readonly fragile = true;
  readonly input = 'endless';
  readonly parallelism: number;
  mode = '';
  sockets?: Sockets;
  hook?: Hook;
  private readonly driver: string;
  private readonly program: XdpProgram;
  private readonly txQueues: number;
  private readonly channels: number;
  private readonly mayZeroCopy: boolean;
  /** The smallest ring that serves the card in zero-copy mode, or 0. */
  private readonly neededRing: number;
  private readonly sizes: Sizes;
  private readonly links: readonly LinkRecord[] = readLinks();
  private readonly warnings: string[] = [];
  private state: Link;
  private promiscuous = -1;

  constructor(
    readonly spec: XdpSpec,
    leftover: Leftover,
  ) {
    const { name } = spec;
    this.state = findInterface(spec);
    raiseLockLimit();
    try {
      setUp(name);
      this.driver = driverName(name);
      const before = queueCounts(name);
      const { program, warning } = attachProgram(spec, this.state.index, this.links);
      this.program = program;
      // What is sent up the stack would meet a generic program again.
      if (spec.host && program.mode === 'generic')
        throw new SetupError(
          `xdp:${name}: only native XDP can share an interface with the host; write tc:${name},host`,
        );
      if (warning) this.warnings.push(warning);
      // A program can change the number of queues. virtio-net adds pairs for it, on which a socket receives but cannot send.
      const after = queueCounts(name);
      [this.parallelism, this.txQueues] = [after.rx, Math.min(before.tx, after.tx, after.rx)];
      this.channels = rxChannels(name);
      this.mayZeroCopy = spec.bind !== 'copy' && program.mode === 'native' && this.driver !== 'veth';
      this.neededRing = this.mayZeroCopy ? ringToFill(cardRingSize(name)) : 0;
      this.sizes = chooseSizes(this.parallelism, this.neededRing, leftover);
      if (this.framesHeld > leftover.spareFrames)
        throw new SetupError(`xdp:${name}: too few frames are spare for its queues; give it as a --port at the start`);
    } catch (error) {
      this.close();
      throw explain(error, name);
    }
  }

  get framesHeld(): number {
    return this.sizes.framesHeld;
  }

  /** Those for which it has room in the pool. */
  get sharingQueues(): number {
    return this.sizes.sharedRing ? this.parallelism : 0;
  }

  /** The frames of its own that it expects to lock. */
  privateFrames(context: DeviceContext): number {
    return this.sizes.sharedRing ? 0 : (this.parallelism + this.senders(context)) * this.sizes.privateRing;
  }

  /** `lockedBytes` is what all the ports that open with it lock. */
  bind(context: DeviceContext, lockedBytes: number, sharers?: Sockets): void {
    const { name, bind } = this.spec;
    try {
      const { sockets, refusal } = bindSockets(context, {
        ...this.sizes,
        interfaceIndex: this.state.index,
        queues: this.parallelism,
        senders: this.senders(context),
        fitsLockLimit: lockedBytes <= raiseLockLimit(),
        mayZeroCopy: this.mayZeroCopy || bind === 'zerocopy',
        mayCopy: bind !== 'zerocopy',
        fragments: this.program.fragments,
        needsMultiBuffer: this.state.mtu > largestMtu(false),
        sharers,
      });
      this.sockets = sockets;
      if (refusal) this.warnings.push(`it runs in copy mode, which is slower: ${describe(refusal, name, lockedBytes)}`);
    } catch (error) {
      throw explain(error, name, lockedBytes);
    }
  }

  open({ log }: DeviceContext): Queues {
    const { name, busypoll: busyPolls = false } = this.spec;
    const { queues, binding } = this.sockets as Sockets;
    const { zeroCopy, isShared, ringSize, senders } = binding;
    if (this.state.mtu > this.largestMtu) {
      const cause =
        this.largestMtu > STANDARD_FRAME ? '' : ': more needs multi-buffer, in the driver and from Linux 6.6';
      throw new SetupError(`xdp:${name}: its MTU is ${this.state.mtu}, and the most is ${this.largestMtu}${cause}`);
    }
    try {
      this.promiscuous = holdPromiscuous(this.state.index);
      for (const [queue, { socket }] of queues.entries()) {
        if (busyPolls) preferBusyPolling(socket.fd);
        this.program.steer(queue, socket.fd);
      }
    } catch (error) {
      throw explain(error, name);
    }
    if (zeroCopy && ringSize < this.neededRing)
      this.warnings.push(`the card's rings are too large to fill: run "ethtool -G ${name} rx ${ringSize / 2}"`);
    if (busyPolls) this.warnings.push(...busyPollWarnings(name));
    for (const warning of [...this.warnings, ...offloadWarnings(name, this.program.mode, this.links)])
      log('warning', `xdp:${name}: ${warning}`);
    this.mode = [
      `${queues.length} queue${queues.length > 1 ? 's' : ''}`,
      this.program.mode,
      zeroCopy ? 'zero-copy' : 'copy',
      isShared ? [] : 'private UMEM',
      busyPolls ? 'busy polling' : [],
    ]
      .flat()
      .join(', ');
    const { program, driver } = this;
    const isGeneric = program.mode === 'generic';
    this.hook = {
      index: this.state.index,
      xdp: {
        fragments: program.fragments,
        isGeneric,
        hasLocalSenders: !zeroCopy && (isGeneric || PARAVIRTUAL.includes(driver)),
      },
      slowPath: program.map,
      run: (other) => program.run(other),
    };
    const handles = queues.map(
      ({ socket: { fd, rings }, frames }): XdpHandle => ({
        type: 'xdp',
        fd,
        rings,
        frames,
        isShared,
        zeroCopy,
        busyPolls,
      }),
    );
    return { receivers: handles, transmitters: handles.slice(0, senders) };
  }

  link(): LinkReport {
    const link = readLink(this.spec.name);
    if (link?.index !== this.state.index) return { state: 'gone', mtu: this.state.mtu };
    this.state = link;
    return { state: link.running ? 'up' : 'down', mtu: Math.min(link.mtu, this.largestMtu) };
  }

  /** A redirected frame that the driver will not send is lost after the program has counted it. A veth needs NAPI on its peer. */
  exits(): Exits {
    const {
      driver,
      state: { index },
    } = this;
    const sends =
      sendsXdpFrames(index) ??
      (driver === 'veth' ? peerHasXdp(index) : this.program.mode === 'native' && REDIRECT_TARGETS.includes(driver));
    return { index, ways: Exit.skb | (sends ? Exit.xdp : 0) | (driver === 'veth' ? Exit.local : 0) };
  }

  /** The program leaves the packets of a queue without a socket to the host. */
  outgrown(): string | undefined {
    try {
      const channels = rxChannels(this.spec.name);
      return channels > Math.max(this.channels, this.parallelism) ? `now has ${channels} queues` : undefined;
    } catch (error) {
      // It has gone, or is being reset.
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }

  kernelCounters(): Record<string, number> {
    const totals: Record<string, number> = {};
    for (const { socket } of this.sockets?.queues ?? []) {
      for (const [name, count] of Object.entries(socket.statistics())) totals[name] = (totals[name] ?? 0) + count;
    }
    return totals;
  }

  packetsHeld(): number {
    return this.sockets?.privatePackets ?? 0;
  }

  close(): number {
    this.program?.close();
    const unsent = this.sockets?.close() ?? 0;
    if (this.promiscuous >= 0) libc.close(this.promiscuous);
    [this.sockets, this.promiscuous] = [undefined, -1];
    return unsent;
  }

  private get largestMtu(): number {
    return largestMtu(this.program.fragments && Boolean(this.sockets?.binding.multiBuffer));
  }

  /** A socket beyond the device's TX queues would report success and send nothing. */
  private senders({ ioWorkers }: DeviceContext): number {
    return Math.min(this.txQueues, ioWorkers);
  }
}

/** Ports that open together register the pool's frames once. */
export function bindTogether(devices: readonly XdpDevice[], context: DeviceContext): void {
  const shared = devices.some(({ sharingQueues }) => sharingQueues > 0) ? context.frames[0].count : 0;
  const lockedBytes = devices.reduce((sum, device) => sum + device.privateFrames(context), shared) * PAGE;
  for (const device of devices)
    device.bind(context, lockedBytes, devices.find(({ sockets }) => sockets?.binding.isShared)?.sockets);
}
