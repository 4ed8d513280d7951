/** AF_XDP sockets, with their UMEM and their four rings inside the arena: Documentation/networking/af_xdp.rst. */
import type { Arena } from '../../memory/arena.js';
import { alignUp, layout, PAGE } from '../../memory/layout.js';
import { check, libc, O_CLOEXEC, pack, pointerInto, unpack } from '../libc.js';
import { mapOver, restorePages } from '../pages.js';

export const XDP_CONSTANTS = {
  AF_XDP: 44,
  SOL_XDP: 283,
  SOCK_RAW: 3,
  SOL_SOCKET: 1,
  SO_SNDBUF: 7,
  SO_SNDBUFFORCE: 32,
  MSG_DONTWAIT: 0x40,
  XDP_MMAP_OFFSETS: 1,
  XDP_RX_RING: 2,
  XDP_TX_RING: 3,
  XDP_UMEM_REG: 4,
  XDP_UMEM_FILL_RING: 5,
  XDP_UMEM_COMPLETION_RING: 6,
  XDP_STATISTICS: 7,
  XDP_MAX_TX_SKB_BUDGET: 9,
  XDP_SHARED_UMEM: 1 << 0,
  XDP_COPY: 1 << 1,
  XDP_ZEROCOPY: 1 << 2,
  XDP_USE_NEED_WAKEUP: 1 << 3,
  XDP_USE_SG: 1 << 4,
  XDP_PKT_CONTD: 1,
  XDP_RING_NEED_WAKEUP: 1,
  XDP_PACKET_HEADROOM: 256,
};
const K = XDP_CONSTANTS;

export const UmemRegistration = layout({ address: 'u64', length: 'u64', chunk: 'u32', headroom: 'u32', flags: 'u32' });
export const SocketAddress = layout({ family: 'u16', flags: 'u16', index: 'u32', queue: 'u32', sharedWith: 'u32' });
export const RingOffsets = layout({ producer: 'u64', consumer: 'u64', entries: 'u64', flags: 'u64' });
/** An entry of the RX and TX rings. The fill and completion rings hold only the address. */
export const Descriptor = layout({ address: 'u32', addressHigh: 'u32', length: 'u32', options: 'u32' });
export const Statistics = layout({
  rxDropped: 'u64',
  rxInvalid: 'u64',
  txInvalid: 'u64',
  rxRingFull: 'u64',
  fillRingEmpty: 'u64',
  txRingEmpty: 'u64',
});

/** In the order of struct xdp_mmap_offsets. */
const RINGS = [
  { name: 'rx', option: K.XDP_RX_RING, page: 0, entrySize: Descriptor.SIZE },
  { name: 'tx', option: K.XDP_TX_RING, page: 0x80000000, entrySize: Descriptor.SIZE },
  { name: 'fill', option: K.XDP_UMEM_FILL_RING, page: 0x100000000, entrySize: 8 },
  { name: 'completion', option: K.XDP_UMEM_COMPLETION_RING, page: 0x180000000, entrySize: 8 },
] as const;

/** The addresses of a ring's parts. Plain data, for the thread that will drive it. */
export interface XdpRingHandle {
  readonly producer: number;
  readonly consumer: number;
  readonly entries: number;
  readonly flags: number;
  readonly size: number;
  readonly entrySize: number;
}

export type XdpRings = Record<(typeof RINGS)[number]['name'], XdpRingHandle>;

/** Page-sized frames from `address` on. A packet is received `headroom` bytes into its frame, which is at least 256. */
export interface Umem {
  readonly address: number;
  readonly frames: number;
  readonly headroom: number;
  readonly zeroCopy: boolean;
  /** A packet may span several frames, of which all but the last have XDP_PKT_CONTD. It needs Linux 6.6. */
  readonly multiBuffer?: boolean;
}

export interface XdpSocketOptions {
  readonly interfaceIndex: number;
  readonly queue: number;
  /** A UMEM to register, or an open socket whose UMEM and mode to share. */
  readonly umem: Umem | XdpSocket;
  /** A power of two. */
  readonly ringSize: number;
  /** The page-aligned address of `XdpSocket.memoryFor(ringSize)` bytes, which the rings are mapped over. */
  readonly ringMemory: number;
}

export class XdpSocket {
  readonly fd: number;
  readonly rings: XdpRings;

  constructor(
    private readonly arena: Arena,
    private readonly options: XdpSocketOptions,
  ) {
    const { interfaceIndex: index, queue, umem, ringSize } = options;
    this.fd = check(libc.socket(K.AF_XDP, K.SOCK_RAW | O_CLOEXEC, 0), 'opening an AF_XDP socket');
    try {
      if (!(umem instanceof XdpSocket)) this.register(umem);
      this.rings = this.mapRings();
      const how =
        umem instanceof XdpSocket
          ? { flags: K.XDP_SHARED_UMEM, sharedWith: umem.fd }
          : {
              flags:
                K.XDP_USE_NEED_WAKEUP |
                (umem.zeroCopy ? K.XDP_ZEROCOPY : K.XDP_COPY) |
                (umem.multiBuffer ? K.XDP_USE_SG : 0),
            };
      const address = pack(SocketAddress, { family: K.AF_XDP, index, queue, ...how });
      check(libc.bind(this.fd, address, address.length), `binding to queue ${queue}`);
      // Without this, which Linux 6.17 added, a system call sends at most 32 packets in copy mode.
      this.setOption(K.XDP_MAX_TX_SKB_BUDGET, word(ringSize));
      this.widenSendBuffer();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  static memoryFor(ringSize: number): number {
    return RINGS.length * ringSpan(ringSize);
  }

  /** The kernel's six counters, which only grow. */
  statistics(): Record<Exclude<keyof typeof Statistics, 'SIZE'>, number> {
    const reply = this.getOption(K.XDP_STATISTICS, Statistics.SIZE, 'reading AF_XDP statistics');
    const { SIZE: _, ...members } = Statistics;
    const entries = Object.entries(members).map(([name, member]) => [name, unpack(reply, member)]);
    return Object.fromEntries(entries);
  }

  /** The kernel frees the queue a little later, and until then binding to it fails with EBUSY. */
  close(): void {
    restorePages(this.arena, this.options.ringMemory, XdpSocket.memoryFor(this.options.ringSize));
    libc.close(this.fd);
  }

  private setOption(option: number, value: Uint8Array): number {
    return libc.setsockopt(this.fd, K.SOL_XDP, option, value, value.length);
  }

  private getOption(option: number, size: number, step: string): Buffer {
    const reply = Buffer.alloc(size);
    check(libc.getsockopt(this.fd, K.SOL_XDP, option, reply, Uint32Array.of(size)), step);
    return reply;
  }

  /**
   * Copy mode charges each packet to the send buffer until the device has finished with it, a full frame at a little over
   * two pages. The kernel doubles what it is given, and without CAP_NET_ADMIN stops at net.core.wmem_max.
   */
  private widenSendBuffer(): void {
    const size = word(this.options.ringSize * 2 * PAGE);
    if (libc.setsockopt(this.fd, K.SOL_SOCKET, K.SO_SNDBUFFORCE, size, size.length) < 0)
      libc.setsockopt(this.fd, K.SOL_SOCKET, K.SO_SNDBUF, size, size.length);
  }

  private register({ address, frames, headroom }: Umem): void {
    const registration = pack(UmemRegistration, {
      address: pointerInto(this.arena, address),
      length: frames * PAGE,
      chunk: PAGE,
      headroom: headroom - K.XDP_PACKET_HEADROOM,
    });
    check(this.setOption(K.XDP_UMEM_REG, registration), 'registering the UMEM');
  }

  private mapRings(): XdpRings {
    const { ringSize: size, ringMemory } = this.options;
    const offsets = this.getOption(K.XDP_MMAP_OFFSETS, RINGS.length * RingOffsets.SIZE, 'reading the ring offsets');
    const rings = RINGS.map(({ name, option, page, entrySize }, n) => {
      check(this.setOption(option, word(size)), `creating the ${name} ring`);
      const start = ringMemory + n * ringSpan(size);
      const [producer, consumer, entries, flags] = (['producer', 'consumer', 'entries', 'flags'] as const).map(
        (part) => start + unpack(offsets, RingOffsets[part], n * RingOffsets.SIZE),
      );
      mapOver(this.arena, start, entries - start + size * entrySize, this.fd, page);
      return [name, { producer, consumer, entries, flags, size, entrySize }];
    });
    return Object.fromEntries(rings);
  }
}

/** Some arm64 kernels have pages this large, and each ring must begin on one. */
const LARGEST_PAGE = 65536;
const ringSpan = (ringSize: number): number => alignUp(ringSize * Descriptor.SIZE + PAGE, LARGEST_PAGE);
const word = (value: number): Uint8Array => new Uint8Array(Uint32Array.of(value).buffer);

/** Makes the kernel look at the TX ring. Returns -1 with errno set, or 0. */
export const kickTransmit = (fd: number): number => libc.sendto(fd, 0, 0, K.MSG_DONTWAIT, 0, 0);
/** Makes the driver look at the fill ring. */
export const kickReceive = (fd: number): number => libc.recvfrom(fd, 0, 0, K.MSG_DONTWAIT, 0, 0);

/** One thread's end of one of a socket's rings. It produces into the fill and TX rings, and consumes from the others. */
export class XdpRing {
  private readonly i32: Int32Array;
  private readonly producer: number;
  private readonly consumer: number;

  constructor(
    arena: Arena,
    private readonly handle: XdpRingHandle,
  ) {
    this.i32 = arena.i32;
    this.producer = handle.producer >>> 2;
    this.consumer = handle.consumer >>> 2;
  }

  /** Entries that have been produced and not consumed. */
  get length(): number {
    return (Atomics.load(this.i32, this.producer) - Atomics.load(this.i32, this.consumer)) | 0;
  }

  get room(): number {
    return this.handle.size - this.length;
  }

  get needsWakeup(): boolean {
    return (Atomics.load(this.i32, this.handle.flags >>> 2) & K.XDP_RING_NEED_WAKEUP) !== 0;
  }

  /** The address of the nth entry to produce. */
  vacant(n: number): number {
    return this.entry(this.i32[this.producer] + n);
  }

  /** The address of the nth entry to consume. */
  waiting(n: number): number {
    return this.entry(this.i32[this.consumer] + n);
  }

  produce(count: number): void {
    Atomics.store(this.i32, this.producer, (this.i32[this.producer] + count) | 0);
  }

  consume(count: number): void {
    Atomics.store(this.i32, this.consumer, (this.i32[this.consumer] + count) | 0);
  }

  private entry(index: number): number {
    const { entries, size, entrySize } = this.handle;
    return entries + (index & (size - 1)) * entrySize;
  }
}
