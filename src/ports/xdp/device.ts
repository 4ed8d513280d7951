import { suggest } from '../../flow/suggest.js';
import { hostUse } from '../../linux/host-use.js';
import {
  driverName,
  holdPromiscuous,
  interfaceNames,
  type Link,
  queueCounts,
  readLink,
  setUp,
} from '../../linux/interface.js';
import { libc, SystemError } from '../../linux/libc.js';
import { raiseLockLimit } from '../../linux/pages.js';
import { XdpProgram } from '../../linux/xdp-program.js';
import { type Umem, XdpSocket } from '../../linux/xdp-socket.js';
import { nap } from '../../memory/arena.js';
import { FramePool, HEADROOM, STANDARD_FRAME } from '../../memory/frame-pool.js';
import { PAGE } from '../../memory/layout.js';
import { HOLDS_PACKET, Packet } from '../../memory/packet.js';
import { type Device, type DeviceContext, type LinkReport, type Queues, SetupError } from '../device.js';
import type { XdpSpec } from '../spec.js';
import { explain, offloadWarnings } from './advice.js';
import { MOST_BUFFERS, type XdpHandle } from './queues.js';

/** In frames. The largest lets a worker be away for 4 ms at half a million packets a second. */
const [LARGEST_RING, SMALLEST_RING] = [2048, 64];
/** An Ethernet header and two tags. */
const BEYOND_MTU = 22;
/** How long the kernel may take to free a queue after its last socket closed. */
const REBIND_MILLISECONDS = 2000;

function findLink({ name, force }: XdpSpec): Link {
  const link = readLink(name);
  if (!link)
    throw new SetupError(
      `xdp:${name}: there is no such interface in this network namespace${suggest(name, interfaceNames())}`,
    );
  const use = force ? undefined : hostUse(link.index);
  if (use) {
    throw new SetupError(
      `xdp:${name}: ${use}, and the host would lose all its traffic there; write xdp:${name},force if you mean it`,
    );
  }
  if (!link.ethernet) throw new SetupError(`xdp:${name}: it is not an Ethernet interface`);
  return link;
}

/** Native before generic, and in each a program that takes packets of several buffers before one that does not. */
function attach(index: number, mode: XdpSpec['attach']): XdpProgram {
  const modes = mode ? [mode] : (['native', 'generic'] as const);
  const attempts = modes.flatMap((each) =>
    [true, false].map((fragments) => () => new XdpProgram(index, each, undefined, fragments)),
  );
  for (const attempt of attempts.slice(0, -1)) {
    try {
      return attempt();
    } catch (error) {
      if (!(error instanceof SystemError && error.is('EOPNOTSUPP', 'EINVAL', 'ERANGE', 'ENOMEM', 'ENOSPC')))
        throw error;
    }
  }
  return attempts[attempts.length - 1]();
}

const largestMtu = (multiBuffer?: boolean): number => STANDARD_FRAME * (multiBuffer ? MOST_BUFFERS : 1) - BEYOND_MTU;

export class XdpDevice implements Device {
  readonly fragile = true;
  readonly input = 'endless';
  readonly parallelism: number;
  readonly framesHeld: number;
  mode = '';
  readonly sockets: XdpSocket[] = [];
  private readonly program: XdpProgram;
  private readonly txQueues: number;
  private readonly ringMemory: number[] = [];
  private state: Link;
  private context?: DeviceContext;
  private readonly ringSize: number;
  private umem?: Umem;
  private promiscuous = -1;

  /** Its rings take up to half of `frames`, which leaves some for the next port, unless the smallest need more. */
  constructor(
    readonly spec: XdpSpec,
    frames: number,
  ) {
    this.state = findLink(spec);
    raiseLockLimit();
    try {
      setUp(spec.name);
      this.program = attach(this.state.index, spec.attach);
    } catch (error) {
      throw explain(error, spec.name);
    }
    // Attaching a program can change the number of queues.
    ({ rx: this.parallelism, tx: this.txQueues } = queueCounts(spec.name));
    const rings = 2 * this.parallelism;
    this.ringSize = Math.max(SMALLEST_RING, Math.min(LARGEST_RING, 2 ** Math.floor(Math.log2(frames / 2 / rings))));
    this.framesHeld = rings * this.ringSize;
    if (this.framesHeld <= frames) return;
    this.program.close();
    throw new SetupError(`xdp:${spec.name}: too few frames are spare for its queues; give it as a --port at the start`);
  }

  get mayMultiBuffer(): boolean {
    return this.program.fragments;
  }

  get needsMultiBuffer(): boolean {
    return this.state.mtu > largestMtu(false);
  }

  get mayZeroCopy(): boolean {
    return this.spec.bind !== 'copy' && this.program.mode === 'native' && driverName(this.spec.name) !== 'veth';
  }

  /** Binds a socket to every queue. The first registers the UMEM, unless `first` has. */
  bind(context: DeviceContext, umem: Umem, first?: XdpSocket): void {
    const { heap } = context;
    [this.context, this.umem] = [context, umem];
    const deadline = Date.now() + REBIND_MILLISECONDS;
    while (this.sockets.length < this.parallelism) {
      const queue = this.sockets.length;
      this.ringMemory[queue] ??= heap.allocate(XdpSocket.memoryFor(this.ringSize));
      const options = {
        interfaceIndex: this.state.index,
        queue,
        ringSize: this.ringSize,
        ringMemory: this.ringMemory[queue],
      };
      try {
        this.sockets.push(new XdpSocket(heap.arena, { ...options, umem: first ?? this.sockets[0] ?? umem }));
      } catch (error) {
        if (!(error instanceof SystemError && error.is('EBUSY')) || Date.now() > deadline) throw error;
        nap(5);
      }
    }
  }

  unbind(): void {
    for (const socket of this.sockets.splice(0)) socket.close();
  }

  open({ frames, log }: DeviceContext): Queues {
    const [{ name }, { zeroCopy, multiBuffer }] = [this.spec, this.umem as Umem];
    if (this.state.mtu > largestMtu(multiBuffer)) {
      const cause = multiBuffer ? '' : ': more needs multi-buffer, in the driver and from Linux 6.6';
      throw new SetupError(
        `xdp:${name}: its MTU is ${this.state.mtu}, and the most is ${largestMtu(multiBuffer)}${cause}`,
      );
    }
    try {
      this.promiscuous = holdPromiscuous(this.state.index);
      for (const [queue, { fd }] of this.sockets.entries()) this.program.steer(queue, fd);
    } catch (error) {
      throw explain(error, name);
    }
    for (const warning of offloadWarnings(name, this.program.mode)) log('warning', `xdp:${name}: ${warning}`);
    const count = this.sockets.length;
    this.mode = `${count} queue${count > 1 ? 's' : ''}, ${this.program.mode}, ${zeroCopy ? 'zero-copy' : 'copy'}`;
    const handles = this.sockets.map(
      ({ fd, rings }): XdpHandle => ({ type: 'xdp', fd, rings, frames: frames[0], zeroCopy }),
    );
    // A socket beyond the device's TX queues would report success and send nothing.
    return { receivers: handles, transmitters: handles.slice(0, this.txQueues) };
  }

  link(): LinkReport {
    const link = readLink(this.spec.name);
    if (link?.index !== this.state.index) return { state: 'gone', mtu: this.state.mtu };
    this.state = link;
    return { state: link.running ? 'up' : 'down', mtu: Math.min(link.mtu, largestMtu(this.umem?.multiBuffer)) };
  }

  kernelCounters(): Record<string, number> {
    const totals: Record<string, number> = {};
    for (const [name, count] of this.sockets.flatMap((socket) => Object.entries(socket.statistics()))) {
      totals[name] = (totals[name] ?? 0) + count;
    }
    return totals;
  }

  close(): number {
    const fds = this.sockets.map(({ fd }) => fd);
    this.program.close();
    this.unbind();
    if (this.promiscuous >= 0) libc.close(this.promiscuous);
    this.promiscuous = -1;
    if (!this.context) return 0;
    for (const memory of this.ringMemory.splice(0)) this.context.heap.free(memory);
    return recall(this.context, fds);
  }
}

/** Returns to the pool the frames that closed sockets had, and counts those that were waiting to be sent. */
function recall({ heap, frames }: DeviceContext, fds: readonly number[]): number {
  const { arena } = heap;
  const pool = new FramePool(arena, frames);
  let unsent = 0;
  for (let n = 0, packet = frames[0].descriptors; n < frames[0].count; n++, packet += Packet.SIZE) {
    const borrower = arena.get32(packet, Packet.lentTo);
    if (borrower === 0 || !fds.includes(borrower >>> 1)) continue;
    unsent += borrower & HOLDS_PACKET;
    pool.recover(packet);
  }
  return unsent;
}

/** Sockets that open together share the standard frames as one UMEM, so all have the same mode. */
export function shareUmem(devices: readonly XdpDevice[], context: DeviceContext): void {
  const { frames: address, count: frames } = context.frames[0];
  const insisting = devices.find(({ spec }) => spec.bind === 'zerocopy');
  if (insisting && devices.some(({ spec }) => spec.bind === 'copy')) {
    throw new SetupError('the AF_XDP ports share one UMEM, so they cannot mix bind=zerocopy and bind=copy');
  }
  const binds = insisting ? [true] : devices.every((device) => device.mayZeroCopy) ? [true, false] : [false];
  const buffers = devices.every((device) => device.mayMultiBuffer) ? [true, false] : [false];
  const modes = binds.flatMap((zeroCopy) => buffers.map((multiBuffer) => ({ zeroCopy, multiBuffer })));
  // Jumbo frames matter more than zero-copy.
  if (devices.some((device) => device.needsMultiBuffer))
    modes.sort((a, b) => Number(b.multiBuffer) - Number(a.multiBuffer));
  for (const mode of modes) {
    let current = devices[0];
    try {
      for (current of devices)
        current.bind(context, { address, frames, headroom: HEADROOM, ...mode }, devices[0].sockets[0]);
      return;
    } catch (error) {
      for (const device of devices) device.unbind();
      const isAboutMode = error instanceof SystemError && error.is('EOPNOTSUPP', 'EINVAL');
      if (mode === modes.at(-1) || !(isAboutMode || mode.zeroCopy))
        throw explain(error, current.spec.name, frames * PAGE);
    }
  }
}
