import { suggest } from '../../flow/suggest.js';
import {
  driverName,
  holdPromiscuous,
  hostUse,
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
import { FramePool, HEADROOM, STANDARD_FRAME } from '../../memory/frame-pool.js';
import { PAGE } from '../../memory/layout.js';
import { Packet } from '../../memory/packet.js';
import { type Device, type DeviceContext, type LinkReport, type Queues, SetupError } from '../device.js';
import type { XdpSpec } from '../spec.js';
import { explain, offloadWarnings } from './advice.js';
import type { XdpHandle } from './queues.js';

const RING_SIZE = 1024;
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
  const use = force ? undefined : hostUse(name);
  if (use) {
    throw new SetupError(
      `xdp:${name}: it has ${use}, and the host would lose all its traffic there; write xdp:${name},force if you mean it`,
    );
  }
  if (!link.ethernet) throw new SetupError(`xdp:${name}: it is not an Ethernet interface`);
  if (link.mtu + BEYOND_MTU > STANDARD_FRAME) {
    throw new SetupError(
      `xdp:${name}: its MTU is ${link.mtu}, and a frame has room for an MTU of ${STANDARD_FRAME - BEYOND_MTU}`,
    );
  }
  return link;
}

function attach(index: number, mode: XdpSpec['attach']): XdpProgram {
  try {
    return new XdpProgram(index, mode ?? 'native');
  } catch (error) {
    if (mode || !(error instanceof SystemError && error.is('EOPNOTSUPP', 'EINVAL', 'ERANGE', 'ENOMEM', 'ENOSPC')))
      throw error;
    return new XdpProgram(index, 'generic');
  }
}

export class XdpDevice implements Device {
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
  private zeroCopy = false;
  private promiscuous = -1;

  constructor(readonly spec: XdpSpec) {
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
    this.framesHeld = this.parallelism * 2 * RING_SIZE;
  }

  get mayZeroCopy(): boolean {
    return this.spec.bind !== 'copy' && this.program.mode === 'native' && driverName(this.spec.name) !== 'veth';
  }

  /** Binds a socket to every queue. The first registers the UMEM, unless `first` has. */
  bind(context: DeviceContext, umem: Umem, first?: XdpSocket): void {
    const { heap } = context;
    [this.context, this.zeroCopy] = [context, umem.zeroCopy];
    const deadline = Date.now() + REBIND_MILLISECONDS;
    while (this.sockets.length < this.parallelism) {
      const queue = this.sockets.length;
      this.ringMemory[queue] ??= heap.allocate(XdpSocket.memoryFor(RING_SIZE));
      const options = {
        interfaceIndex: this.state.index,
        queue,
        ringSize: RING_SIZE,
        ringMemory: this.ringMemory[queue],
      };
      try {
        this.sockets.push(new XdpSocket(heap.arena, { ...options, umem: first ?? this.sockets[0] ?? umem }));
      } catch (error) {
        if (!(error instanceof SystemError && error.is('EBUSY')) || Date.now() > deadline) throw error;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      }
    }
  }

  unbind(): void {
    for (const socket of this.sockets.splice(0)) socket.close();
  }

  open({ frames, log }: DeviceContext): Queues {
    const { name } = this.spec;
    try {
      this.promiscuous = holdPromiscuous(this.state.index);
      for (const [queue, { fd }] of this.sockets.entries()) this.program.steer(queue, fd);
    } catch (error) {
      throw explain(error, name);
    }
    for (const warning of offloadWarnings(name, this.program.mode)) log('warning', `xdp:${name}: ${warning}`);
    const count = this.sockets.length;
    this.mode = `${count} queue${count > 1 ? 's' : ''}, ${this.program.mode}, ${this.zeroCopy ? 'zero-copy' : 'copy'}`;
    const handles = this.sockets.map(
      ({ fd, rings }): XdpHandle => ({ type: 'xdp', fd, rings, frames: frames[0], zeroCopy: this.zeroCopy }),
    );
    // A socket beyond the device's TX queues would report success and send nothing.
    return { receivers: handles, transmitters: handles.slice(0, this.txQueues) };
  }

  link(): LinkReport {
    const link = readLink(this.spec.name);
    if (link?.index !== this.state.index) return { state: 'gone', mtu: this.state.mtu };
    this.state = link;
    return { state: link.running ? 'up' : 'down', mtu: Math.min(link.mtu, STANDARD_FRAME - BEYOND_MTU) };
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
    unsent += borrower & 1;
    // The member serves as a list of one.
    arena.set32(packet, Packet.missing, packet);
    arena.set32(packet, Packet.lentTo, 0);
    pool.give(packet + Packet.missing.offset, 1);
  }
  return unsent;
}

/** All sockets share the standard frames as one UMEM, so all are zero-copy or none is. */
export function shareUmem(devices: readonly XdpDevice[], context: DeviceContext): void {
  const { frames: address, count: frames } = context.frames[0];
  const insisting = devices.find(({ spec }) => spec.bind === 'zerocopy');
  if (insisting && devices.some(({ spec }) => spec.bind === 'copy')) {
    throw new SetupError('the AF_XDP ports share one UMEM, so they cannot mix bind=zerocopy and bind=copy');
  }
  const modes = insisting ? [true] : devices.every((device) => device.mayZeroCopy) ? [true, false] : [false];
  for (const zeroCopy of modes) {
    let current = devices[0];
    try {
      for (current of devices)
        current.bind(context, { address, frames, headroom: HEADROOM, zeroCopy }, devices[0].sockets[0]);
      return;
    } catch (error) {
      for (const device of devices) device.unbind();
      if (zeroCopy === modes.at(-1)) throw explain(error, current.spec.name, frames * PAGE);
    }
  }
}
