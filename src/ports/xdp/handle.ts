/**
 * What the two halves of an AF_XDP socket have in common. Different workers may own them: the RX and fill rings, and the
 * TX and completion rings. A frame in any ring is marked as lent, so that it can be found again when the socket closes.
 */
import { XDP_CONSTANTS, type XdpRings } from '../../linux/xdp/socket.js';
import type { Arena } from '../../memory/arena.js';
import { type FrameClass, FramePool, HEADROOM, staggerOf } from '../../memory/frames/pool.js';
import { PAGE } from '../../memory/layout.js';
import { Packet } from '../../memory/packet.js';
import type { PortContext } from '../port.js';

export interface XdpHandle {
  readonly type: 'xdp';
  readonly fd: number;
  readonly rings: XdpRings;
  /** The UMEM. */
  readonly frames: FrameClass;
  /** Whether those are the pool's standard frames. A private UMEM's never leave the socket, so packets are copied in and out. */
  readonly isShared: boolean;
  readonly zeroCopy: boolean;
  /** The driver runs only when a system call polls it. */
  readonly busyPolls: boolean;
}

/** The most frames of one packet. The kernel allows 18 unless it was built otherwise. */
export const MOST_BUFFERS = 18;
export const CONTINUES = XDP_CONSTANTS.XDP_PKT_CONTD;

export type FrameSource = Pick<FramePool, 'take' | 'give'>;

/** Where the free frames of a socket's UMEM are. */
export const sourceFor = (context: PortContext, { isShared, frames }: XdpHandle): FrameSource =>
  isShared ? context.frames : new FramePool(context.arena, [frames]);

export const packetAt = (frames: FrameClass, offset: number): number =>
  frames.descriptors + ((offset / PAGE) | 0) * Packet.SIZE;

/** Makes a free frame describe a packet of this length, and returns where its bytes go: at the start of a cache line. */
export function makeRoom(arena: Arena, packet: number, length: number): number {
  const data = arena.get32(packet, Packet.buffer) + HEADROOM + staggerOf(packet, length);
  arena.set32(packet, Packet.data, data);
  arena.set32(packet, Packet.length, length);
  arena.set32(packet, Packet.missing, 0);
  return data;
}

/** Copies a list of parts, `length` bytes in all, into one frame of the pool, whose handle goes to `at`. False if there is none. */
export function gather(context: PortContext, parts: number, count: number, length: number, at: number): boolean {
  const { arena, frames, kernels } = context;
  if (frames.take(frames.pool.classFor(length), at, 1) === 0) return false;
  let end = makeRoom(arena, arena.u32[at >>> 2], length);
  for (let n = 0; n < count; n++) {
    const part = arena.u32[(parts >>> 2) + n];
    const data = arena.get32(part, Packet.data);
    const size = arena.get32(part, Packet.length);
    // Whole lines stay inside the frame only if they begin on one.
    if (n === 0) kernels.copy(end | 0, data | 0, size);
    else arena.u8.copyWithin(end, data, data + size);
    end += size;
  }
  return true;
}
