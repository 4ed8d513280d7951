/**
 * Segmentation offload (virtio 1.2, section 5.1.6). The kernel's work is mostly for each frame and not for each byte, so
 * it hands over 64 KB of TCP at once. That is cut into the frames that a card would have sent before any rule sees it,
 * and those that still belong together afterwards are joined again.
 *
 * Weir offers only that and the Internet checksum. So the kernel itself cuts UDP, SCTP, tunnels and TCP with CWR, and
 * makes SCTP's CRC.
 */

import type { Arena } from '../../memory/arena.js';
import { layout } from '../../memory/layout.js';
import { Flag, Packet } from '../../memory/packet.js';
import { eth, vlan } from '../../protocol/headers/ethernet.js';
import type { PortKernels } from '../port.js';

export const VirtioHeader = layout({
  flags: 'u8',
  kind: 'u8',
  headerLength: 'u16',
  segmentSize: 'u16',
  checksumFrom: 'u16',
  /** From `checksumFrom`. */
  checksumAt: 'u16',
});

export const VIRTIO_CONSTANTS = {
  VIRTIO_NET_HDR_F_NEEDS_CSUM: 1,
  VIRTIO_NET_HDR_GSO_TCPV4: 1,
  VIRTIO_NET_HDR_GSO_TCPV6: 4,
};
const K = VIRTIO_CONSTANTS;

const EtherType = { ipv4: 0x0800, ipv6: 0x86dd, pppoe: 0x8864 };
const Pppoe = { length: 4, SIZE: 6 };
const Ipv4 = { length: 2, id: 4, fragment: 6, protocol: 9, checksum: 10, addresses: 12, SIZE: 20 };
const Ipv6 = { length: 4, protocol: 6, addresses: 8, SIZE: 40 };
const Tcp = { sequence: 4, size: 12, flags: 13, checksum: 16, PROTOCOL: 6 };
const [FIN, PSH, ACK, CWR] = [0x01, 0x08, 0x10, 0x80];
const TAG_TYPES = vlan.selectedBy.ethertype ?? [];

/** For each header, a bit for each byte that need not be the same in all segments. */
const bytesAt = (offset: number, count = 2): number => ((1 << count) - 1) << offset;
const Varying = {
  ipv4: bytesAt(Ipv4.length) | bytesAt(Ipv4.id) | bytesAt(Ipv4.checksum),
  ipv6: bytesAt(Ipv6.length),
  tcp: bytesAt(Tcp.sequence, 4) | bytesAt(Tcp.size) | bytesAt(Tcp.checksum),
};

/** Sums are of words in the machine's order, as the compiled code makes them. */
const fold = (sum: number): number => sum % 0xffff || 0xffff;
const swapped = (word: number): number => ((word & 0xff) << 8) | (word >> 8);

export class Offload {
  private readonly view: DataView;
  private readonly u8: Uint8Array;
  /** Offsets in the frame that is being cut. `pppoe` is 0 if it has no such header. */
  private readonly bundle = { pppoe: 0, ip: 0, headers: 0 };

  constructor(
    private readonly arena: Arena,
    private readonly kernels: PortKernels,
  ) {
    this.view = new DataView(arena.buffer);
    this.u8 = arena.u8;
  }

  /** For a copy of a frame that stays whole. */
  finishChecksum(header: number, frame: number, length: number): void {
    const { arena } = this;
    if (!this.needsChecksum(header)) return;
    const from = frame + arena.get16(header, VirtioHeader.checksumFrom);
    const at = from + arena.get16(header, VirtioHeader.checksumAt);
    if (at + 2 <= frame + length)
      this.view.setUint16(at, this.kernels.sum(from, frame + length) ^ 0xffff || 0xffff, true);
  }

  /** Readies a frame for `cut`. Returns the bytes of headers that each segment repeats, or 0 if it is to stay whole. */
  examine(header: number, length: number): number {
    const { arena, view, u8, bundle } = this;
    const kind = arena.get8(header, VirtioHeader.kind);
    if (kind !== K.VIRTIO_NET_HDR_GSO_TCPV4 && kind !== K.VIRTIO_NET_HDR_GSO_TCPV6) return 0;
    const [frame, isIpv6] = [header + VirtioHeader.SIZE, kind === K.VIRTIO_NET_HDR_GSO_TCPV6];
    const [network, end] = [this.networkHeader(frame, frame + length), frame + length];
    const type = view.getUint16(network - 2);
    const isBare = type === (isIpv6 ? EtherType.ipv6 : EtherType.ipv4);
    if (!this.needsChecksum(header) && !(isBare && this.unfinishChecksum(header, network, end))) return 0;
    const tcp = frame + arena.get16(header, VirtioHeader.checksumFrom);
    const ip = isBare ? network : this.wrappedIp(isIpv6, network, tcp, end);
    if (ip === 0) return 0;
    bundle.pppoe = type === EtherType.pppoe ? network - frame : 0;
    bundle.ip = ip - frame;
    bundle.headers = tcp - frame + 4 * (u8[tcp + Tcp.size] >> 4);
    return bundle.headers;
  }

  /** Writes the segment whose payload begins `done` bytes into that of the frame last examined, and has `size` bytes. */
  cut(header: number, length: number, done: number, size: number, to: number): void {
    const { arena, view, kernels, u8, bundle } = this;
    const [frame, headers] = [header + VirtioHeader.SIZE, bundle.headers];
    const transport = arena.get16(header, VirtioHeader.checksumFrom);
    kernels.copy(to, frame, headers);
    const payload = kernels.copyAndSum(to + headers, frame + headers + done, size);
    const ip = to + bundle.ip;
    const tcp = to + transport;
    const end = to + headers + size;
    if (bundle.pppoe) view.setUint16(to + bundle.pppoe + Pppoe.length, end - to - bundle.pppoe - Pppoe.SIZE);
    if (u8[ip] >> 4 === 6) view.setUint16(ip + Ipv6.length, end - ip - Ipv6.SIZE);
    else {
      view.setUint16(ip + Ipv4.id, view.getUint16(ip + Ipv4.id) + done / arena.get16(header, VirtioHeader.segmentSize));
      this.setIpv4Length(ip, end - ip);
    }
    view.setInt32(tcp + Tcp.sequence, (view.getInt32(tcp + Tcp.sequence) + done) | 0);
    u8[tcp + Tcp.flags] &= ~((done > 0 ? CWR : 0) | (headers + done + size < length ? FIN | PSH : 0));
    // The field holds the sum of the pseudo-header, with the whole frame's length.
    const lengths = swapped(end - tcp) + 0xffff - swapped(length - transport);
    view.setUint16(tcp + Tcp.checksum, fold(kernels.sum(tcp, to + headers) + lengths + payload) ^ 0xffff, true);
  }

  /**
   * Makes the first of some packets the head of as many as follow on from it, and fills in their virtio header.
   * Returns how many those are. It changes nothing if that is 1.
   */
  join(list: number, most: number, header: number): number {
    const { arena, view, u8 } = this;
    const first = arena.u32[list >>> 2];
    if (!(arena.get16(first, Packet.flags) & Flag.segment)) return 1;
    const frame = arena.get32(first, Packet.data);
    const length = arena.get32(first, Packet.length);
    const ip = this.networkHeader(frame, frame + length);
    const tcp = this.tcpHeader(ip, frame + length);
    if (tcp === 0 || u8[tcp + Tcp.flags] !== ACK) return 1;

    const headers = tcp - frame + 4 * (u8[tcp + Tcp.size] >> 4);
    const size = length - headers;
    let [count, total, flags] = [1, length, ACK];
    for (; count < most && flags === ACK && total === headers + count * size; count++) {
      const next = arena.u32[(list >>> 2) + count];
      const more = arena.get32(next, Packet.length) - headers;
      if (
        more <= 0 ||
        more > size ||
        total + more > 0xffff ||
        !this.follows(next, frame, ip, tcp, headers, count, total - headers)
      )
        break;
      flags = u8[arena.get32(next, Packet.data) + tcp - frame + Tcp.flags];
      total += more;
    }
    if (count === 1) return 1;

    const isIpv6 = u8[ip] >> 4 === 6;
    if (isIpv6) view.setUint16(ip + Ipv6.length, frame + total - tcp);
    else this.setIpv4Length(ip, frame + total - ip);
    u8[tcp + Tcp.flags] = flags;
    this.leaveChecksum(header, frame, ip, tcp, frame + total);
    arena.set8(header, VirtioHeader.kind, isIpv6 ? K.VIRTIO_NET_HDR_GSO_TCPV6 : K.VIRTIO_NET_HDR_GSO_TCPV4);
    arena.set16(header, VirtioHeader.headerLength, headers);
    arena.set16(header, VirtioHeader.segmentSize, size);
    return count;
  }

  /** Puts the pseudo-header's sum into TCP's checksum, and says so in the virtio header. */
  private leaveChecksum(header: number, frame: number, ip: number, tcp: number, end: number): void {
    const { arena, kernels } = this;
    const { addresses, SIZE } = this.u8[ip] >> 4 === 6 ? Ipv6 : Ipv4;
    const sum = kernels.sum(ip + addresses, ip + SIZE) + swapped(Tcp.PROTOCOL) + swapped(end - tcp);
    this.view.setUint16(tcp + Tcp.checksum, fold(sum), true);
    arena.set8(header, VirtioHeader.flags, K.VIRTIO_NET_HDR_F_NEEDS_CSUM);
    arena.set16(header, VirtioHeader.checksumFrom, tcp - frame);
    arena.set16(header, VirtioHeader.checksumAt, Tcp.checksum);
  }

  /** What a card merged and verified (LRO) comes without offsets, and with a checksum that suits no segment. */
  private unfinishChecksum(header: number, ip: number, end: number): boolean {
    const tcp = this.tcpHeader(ip, end);
    if (tcp !== 0) this.leaveChecksum(header, header + VirtioHeader.SIZE, ip, tcp, end);
    return tcp !== 0;
  }

  /**
   * Behind MPLS, NSH or PPPoE, the IP header is the one before TCP whose length reaches the end of the frame. Options
   * and extension headers come in fours and eights of bytes. 0 if there is none.
   */
  private wrappedIp(isIpv6: boolean, from: number, tcp: number, end: number): number {
    const { view, u8 } = this;
    for (let ip = tcp - (isIpv6 ? Ipv6 : Ipv4).SIZE; ip >= from; ip -= isIpv6 ? 8 : 4) {
      const fits = isIpv6
        ? u8[ip] >> 4 === 6 && ip + Ipv6.SIZE + view.getUint16(ip + Ipv6.length) === end
        : u8[ip] === 0x40 + (tcp - ip) / 4 && ip + view.getUint16(ip + Ipv4.length) === end;
      if (fits) return ip;
    }
    return 0;
  }

  /** Only then does the header say where the transport header is. */
  private needsChecksum(header: number): boolean {
    return (this.arena.get8(header, VirtioHeader.flags) & K.VIRTIO_NET_HDR_F_NEEDS_CSUM) !== 0;
  }

  /** Whether a packet is just what cutting would give as the nth segment after a frame, but for PSH. */
  private follows(
    packet: number,
    frame: number,
    ip: number,
    tcp: number,
    headers: number,
    nth: number,
    done: number,
  ): boolean {
    const { arena, view, u8 } = this;
    const away = arena.get32(packet, Packet.data) - frame;
    const end = frame + arena.get32(packet, Packet.length);
    const isIpv6 = u8[ip] >> 4 === 6;
    return (
      (arena.get16(packet, Packet.flags) & Flag.segment) !== 0 &&
      this.same(frame, ip, away, 0) &&
      this.same(ip, tcp, away, isIpv6 ? Varying.ipv6 : Varying.ipv4) &&
      this.same(tcp, frame + headers, away, Varying.tcp) &&
      view.getUint16(ip + away + (isIpv6 ? Ipv6.length : Ipv4.length)) === end - (isIpv6 ? tcp : ip) &&
      (isIpv6 || view.getUint16(ip + away + Ipv4.id) === ((view.getUint16(ip + Ipv4.id) + nth) & 0xffff)) &&
      view.getInt32(tcp + away + Tcp.sequence) === ((view.getInt32(tcp + Tcp.sequence) + done) | 0) &&
      (view.getUint16(tcp + away + Tcp.size) & ~PSH) === view.getUint16(tcp + Tcp.size)
    );
  }

  /** Whether a header is repeated `away` bytes on, but for those of its first 32 bytes that are `varying`. */
  private same(from: number, to: number, away: number, varying: number): boolean {
    for (let at = from; at < to; at += 32) {
      const differences = this.kernels.differences(at | 0, (at + away) | 0) & ~(at === from ? varying : 0);
      if (differences << Math.max(0, at + 32 - to) !== 0) return false;
    }
    return true;
  }

  private networkHeader(frame: number, end: number): number {
    let at = frame + eth.size;
    while (at < end && TAG_TYPES.includes(this.view.getUint16(at - 2))) at += vlan.size;
    return at;
  }

  /** 0 unless the frame is exactly a whole TCP packet straight after an IP header without options. */
  private tcpHeader(ip: number, end: number): number {
    const { view, u8 } = this;
    const type = view.getUint16(ip - 2);
    if (type === EtherType.ipv6)
      return u8[ip] >> 4 === 6 &&
        u8[ip + Ipv6.protocol] === Tcp.PROTOCOL &&
        ip + Ipv6.SIZE + view.getUint16(ip + Ipv6.length) === end
        ? ip + Ipv6.SIZE
        : 0;
    const isPlain = type === EtherType.ipv4 && u8[ip] === 0x45 && (view.getUint16(ip + Ipv4.fragment) & 0x3fff) === 0;
    return isPlain && u8[ip + Ipv4.protocol] === Tcp.PROTOCOL && ip + view.getUint16(ip + Ipv4.length) === end
      ? ip + Ipv4.SIZE
      : 0;
  }

  private setIpv4Length(ip: number, length: number): void {
    const end = ip + 4 * (this.u8[ip] & 15);
    this.view.setUint16(ip + Ipv4.length, length);
    this.view.setUint16(ip + Ipv4.checksum, 0);
    this.view.setUint16(ip + Ipv4.checksum, this.kernels.sum(ip, end) ^ 0xffff, true);
  }
}
