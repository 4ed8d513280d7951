/** A socket on every queue of an interface, and the memory that they take. */
import { SystemError } from '../../linux/libc.js';
import { preferHugePages, restorePages } from '../../linux/pages.js';
import { type Umem, XDP_CONSTANTS, XdpSocket, type XdpSocketOptions } from '../../linux/xdp/socket.js';
import { type Arena, nap } from '../../memory/arena.js';
import { createPrivateFrames, type FrameClass, FramePool, HEADROOM } from '../../memory/frames/pool.js';
import { PAGE } from '../../memory/layout.js';
import { HOLDS_PACKET, Packet } from '../../memory/packet.js';
import type { DeviceContext } from '../device.js';

/** How long the kernel may take to free a queue, and to refund a UMEM's locked pages, after their last socket closed. */
const RELEASE_MILLISECONDS = 2000;
/** In `lentTo`, for a frame that a device may still write to. No socket has this number. */
const ABANDONED = 2 ** 31;
/** A private UMEM's packets get their headroom when they are copied out, and some drivers refuse more than the kernel's. */
const PRIVATE_HEADROOM = XDP_CONSTANTS.XDP_PACKET_HEADROOM;

export interface Mode {
  readonly zeroCopy: boolean;
  readonly multiBuffer: boolean;
}

export interface Binding extends Mode {
  readonly interfaceIndex: number;
  readonly queues: number;
  /** How many of the queues, from the first on, send too. */
  readonly senders: number;
  readonly ringSize: number;
  /** Whether the UMEM is the pool's standard frames. */
  readonly isShared: boolean;
  /** A socket that has registered those already. */
  readonly sharedWith?: XdpSocket;
  /** Whether the limit of locked memory is enough, so that a refusal may only mean that a refund is still to come. */
  readonly fitsLockLimit: boolean;
}

export interface Queue {
  readonly socket: XdpSocket;
  readonly frames: FrameClass;
}

function bindOnceReleased(arena: Arena, options: XdpSocketOptions, awaitsRefund: boolean): XdpSocket {
  for (const deadline = Date.now() + RELEASE_MILLISECONDS; ; nap(5)) {
    try {
      return new XdpSocket(arena, options);
    } catch (error) {
      const mayPass = error instanceof SystemError && (error.is('EBUSY') || (awaitsRefund && error.is('ENOBUFS')));
      if (!mayPass || Date.now() > deadline) throw error;
    }
  }
}

export class Sockets {
  readonly queues: Queue[] = [];
  private readonly blocks: number[] = [];

  /** Binds all or none. */
  constructor(
    private readonly context: DeviceContext,
    readonly binding: Binding,
  ) {
    try {
      while (this.queues.length < binding.queues) this.queues.push(this.bind(this.queues.length));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The packets that wait to be sent from private frames. */
  get privatePackets(): number {
    return this.binding.isShared ? 0 : this.countPackets(this.queues.flatMap((queue) => this.lentTo(queue)));
  }

  /** Returns how many packets were waiting to be sent. */
  close(): number {
    const { heap } = this.context;
    const lent = this.queues.map((queue) => this.lentTo(queue));
    const unsent = this.countPackets(lent.flat());
    for (const { socket } of this.queues) socket.close();
    // A driver in zero-copy mode lets go of its frames some time after their socket has closed.
    for (const [queue, { frames }] of this.queues.splice(0).entries()) {
      if (this.binding.isShared) this.recall(queue, lent[queue]);
      else restorePages(heap.arena, frames.frames, frames.count * PAGE);
    }
    // Fresh pages have forgotten that.
    preferHugePages(heap.arena);
    for (const block of this.blocks.splice(0)) heap.free(block);
    return unsent;
  }

  private bind(queue: number): Queue {
    const { heap } = this.context;
    const { interfaceIndex, senders, ringSize, isShared, sharedWith, zeroCopy, multiBuffer } = this.binding;
    const frames = isShared ? this.context.frames[0] : createPrivateFrames(heap, ringSize * (queue < senders ? 2 : 1));
    if (!isShared) this.blocks.push(frames.frames);
    const ringMemory = heap.allocate(XdpSocket.memoryFor(ringSize));
    this.blocks.push(ringMemory);
    const headroom = isShared ? HEADROOM : PRIVATE_HEADROOM;
    const fresh: Umem = { address: frames.frames, frames: frames.count, headroom, zeroCopy, multiBuffer };
    const umem = (isShared && (sharedWith ?? this.queues[0]?.socket)) || fresh;
    const options = { interfaceIndex, queue, ringSize, ringMemory, umem };
    return { socket: bindOnceReleased(heap.arena, options, this.binding.fitsLockLimit), frames };
  }

  private lentTo({ socket, frames }: Queue): number[] {
    const { arena } = this.context.heap;
    const lent: number[] = [];
    for (let n = 0, packet = frames.descriptors; n < frames.count; n++, packet += Packet.SIZE) {
      const borrower = arena.get32(packet, Packet.lentTo);
      if (borrower !== 0 && borrower >>> 1 === socket.fd) lent.push(packet);
    }
    return lent;
  }

  private countPackets(lent: readonly number[]): number {
    return lent.filter((packet) => this.context.heap.arena.get32(packet, Packet.lentTo) & HOLDS_PACKET).length;
  }

  /** Returns to the pool the frames that a closed socket had. */
  private recall(queue: number, lent: readonly number[]): void {
    const { heap, frames, log } = this.context;
    if (lent.length > 0 && this.binding.zeroCopy && !this.awaitRelease(queue)) {
      for (const packet of lent) heap.arena.set32(packet, Packet.lentTo, ABANDONED);
      log(
        'warning',
        `a driver has not let go of ${lent.length} frames of a closed AF_XDP socket, so they stay out of use`,
      );
      return;
    }
    const pool = new FramePool(heap.arena, frames);
    for (const packet of lent) pool.recover(packet);
  }

  /** The kernel lets a new socket have a queue only once the driver has given up the last one's UMEM. */
  private awaitRelease(queue: number): boolean {
    const { heap } = this.context;
    const [ringSize, { interfaceIndex }] = [1, this.binding];
    const ringMemory = heap.allocate(XdpSocket.memoryFor(ringSize) + PAGE, true);
    const address = ringMemory + XdpSocket.memoryFor(ringSize);
    const umem = { address, frames: 1, headroom: PRIVATE_HEADROOM, zeroCopy: false };
    try {
      bindOnceReleased(heap.arena, { interfaceIndex, queue, ringSize, ringMemory, umem }, true).close();
      return true;
    } catch (error) {
      // The device has gone, or the queue has.
      return error instanceof SystemError && error.is('ENODEV', 'EINVAL');
    } finally {
      heap.free(ringMemory);
    }
  }
}
