/** Reads pcap (draft-ietf-opsawg-pcap) and pcapng (draft-ietf-opsawg-pcapng), in either byte order. */
import { MAX_FRAME } from '../../memory/frames/pool.js';
import { ByteStream, type ReadBytes } from './byte-stream.js';
import { LINKTYPE_ETHERNET, type LinkType, OTHER_LINK_TYPES, READABLE_TYPES } from './link-types.js';

const PCAP_MICROSECONDS = 0xa1b2c3d4;
export const PCAP_NANOSECONDS = 0xa1b23c4d;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
export const Block = { interface: 1, obsoletePacket: 2, simplePacket: 3, packet: 6, section: 0x0a0d0d0a };
export const Option = { end: 0, comment: 1, packetFlags: 2, resolution: 9, fcsLength: 13, timeOffset: 14 };

/** The largest block that is parsed. Blocks of other types are skipped whatever their size. */
const MAX_BLOCK = 2 ** 20;
/** No frame was ever this long, so an original length beyond it says nothing. */
const MAX_ORIGINAL = 2 ** 24;
const MAX_INTERFACES = 65536;
const ETHERNET_HEADER = 14;
/** In pcap's link-type word: the top four bits count the 16-bit words of each frame's FCS. */
const FCS_PRESENT = 1 << 26;
const SECOND = 1_000_000_000n;

/** The file is not a capture, or is damaged. The message completes a sentence that starts with its name. */
export class CaptureError extends Error {}
/** The file ends in the middle of a record. */
export class CutOffError extends CaptureError {}

interface Interface {
  readonly type: number;
  /** Undefined for Ethernet, and for a type that cannot be read. */
  readonly link?: LinkType;
  /** The bytes of frame check sequence that end each frame. */
  readonly fcs: number;
  readonly snapLength: number;
  readonly ticksPerSecond: bigint;
  readonly offset: bigint;
}

const isReadable = (type: number): boolean => type === LINKTYPE_ETHERNET || OTHER_LINK_TYPES.has(type);

function refuseLinkType(type: number): never {
  throw new CaptureError(`has link type ${type}, and ${READABLE_TYPES}`);
}

const asEthernet = (link: LinkType | undefined, length: number): number =>
  link ? ETHERNET_HEADER + Math.max(0, length - link.size) : length;

const padded = (length: number): number => (length + 3) & ~3;

/** After `next`, its members describe one packet. */
export class CaptureReader {
  /** Nanoseconds since 1970. */
  time = 0n;
  /** As an Ethernet frame without its FCS. */
  length = 0;
  /** Bytes of that frame which the snapshot length cut off. */
  missing = 0;
  packets = 0;
  /** How many packets have been passed over, by the link type that made them unreadable. */
  readonly leftOut = new Map<number, number>();
  private readonly stream: ByteStream;
  private readonly isPcapng: boolean;
  private little = true;
  private interfaces: Interface[] = [];
  private link?: LinkType;
  private data = 0;
  private captured = 0;

  constructor(read: ReadBytes) {
    this.stream = new ByteStream(read, MAX_BLOCK);
    if (!this.stream.need(4))
      throw new CaptureError(this.stream.available ? 'is too short to be a capture' : 'is empty');
    this.isPcapng = this.u32(0) === Block.section;
    if (!this.isPcapng) this.readFileHeader();
  }

  /** False at the end of the file. */
  next(): boolean {
    while (this.stream.need(1)) {
      if (this.isPcapng ? this.readBlock() : this.readRecord()) {
        this.packets++;
        return true;
      }
    }
    if (this.packets === 0) for (const type of this.leftOut.keys()) refuseLinkType(type);
    return false;
  }

  copyTo(target: Uint8Array, at: number): void {
    const packet = this.stream.bytes.subarray(this.data, this.data + this.captured);
    if (!this.link) {
      target.set(packet, at);
      return;
    }
    const ethernet = target.subarray(at, at + ETHERNET_HEADER).fill(0);
    if (packet.length >= this.link.size)
      this.link.describe(packet, ethernet, this.length + this.missing - ETHERNET_HEADER);
    target.set(packet.subarray(this.link.size), at + ETHERNET_HEADER);
  }

  private u16(offset: number): number {
    return this.stream.view.getUint16(this.stream.at + offset, this.little);
  }

  private u32(offset: number): number {
    return this.stream.view.getUint32(this.stream.at + offset, this.little);
  }

  private cutOff(): never {
    throw new CutOffError(`is cut off after ${this.packets} whole packet${this.packets === 1 ? '' : 's'}`);
  }

  private need(count: number): void {
    if (!this.stream.need(count)) this.cutOff();
  }

  private damaged(problem: string): never {
    throw new CaptureError(`is damaged at byte ${this.stream.position}, after ${this.packets} packets: ${problem}`);
  }

  private readFileHeader(): void {
    const isMagic = (): boolean => [PCAP_MICROSECONDS, PCAP_NANOSECONDS].includes(this.u32(0));
    this.little = isMagic();
    if (!isMagic()) throw new CaptureError('is not a pcap or pcapng capture');
    if (!this.stream.need(24)) throw new CaptureError('is cut off inside its file header');
    const ticksPerSecond = this.u32(0) === PCAP_NANOSECONDS ? SECOND : 1_000_000n;
    const word = this.u32(20);
    const [type, fcs] = [word & 0xffff, word & FCS_PRESENT ? 2 * (word >>> 28) : 0];
    if (!isReadable(type)) refuseLinkType(type);
    this.interfaces = [
      { type, link: OTHER_LINK_TYPES.get(type), fcs, snapLength: this.u32(16), ticksPerSecond, offset: 0n },
    ];
    this.stream.skip(24);
  }

  private readRecord(): boolean {
    this.need(16);
    const [source, captured] = [this.interfaces[0], this.u32(8)];
    this.measure(source, captured, this.u32(12), source.fcs);
    this.need(16 + captured);
    this.found(source, BigInt(this.u32(0)) * source.ticksPerSecond + BigInt(this.u32(4)), 16);
    return this.stream.skip(16 + captured);
  }

  /** Both lengths count the FCS, of which a snapshot may hold all, some or none. */
  private measure({ link }: Interface, captured: number, original: number, fcs: number): void {
    const whole = Math.max(0, (original < captured || original > MAX_ORIGINAL ? captured : original) - fcs);
    this.captured = Math.min(captured, whole);
    this.length = asEthernet(link, this.captured);
    this.missing = asEthernet(link, whole) - this.length;
    if (this.length > MAX_FRAME) this.damaged(`a packet claims ${this.length} bytes, and the limit is ${MAX_FRAME}`);
  }

  private found(source: Interface, ticks: bigint | undefined, data: number): void {
    if (ticks !== undefined) this.time = BigInt.asUintN(64, (ticks * SECOND) / source.ticksPerSecond + source.offset);
    this.link = source.link;
    this.data = this.stream.at + data;
  }

  /** Returns whether the block held a packet that can be read. */
  private readBlock(): boolean {
    this.need(12);
    const type = this.u32(0);
    if (type === Block.section) this.startSection();
    const size = this.u32(4);
    if (size < 12 || size % 4 !== 0) this.damaged(`a block claims ${size} bytes`);
    const isPacket = type === Block.packet || type === Block.simplePacket || type === Block.obsoletePacket;
    let isFound = false;
    if (isPacket || type === Block.interface) {
      if (size > MAX_BLOCK) this.damaged(`a block claims ${size} bytes, and the limit is ${MAX_BLOCK}`);
      this.need(size);
      if (this.u32(size - 4) !== size) this.damaged("a block's two lengths differ");
      if (isPacket) isFound = this.readPacket(type, size);
      else this.readInterface(size);
    }
    if (!this.stream.skip(size)) this.cutOff();
    return isFound;
  }

  private startSection(): void {
    this.little = this.stream.view.getUint32(this.stream.at + 8, true) === BYTE_ORDER_MAGIC;
    if (this.u32(8) !== BYTE_ORDER_MAGIC) this.damaged('a section has no byte-order mark');
    this.interfaces = [];
  }

  /** Where the value of an option lies in a block of `size` bytes whose options begin at `from`, or 0 if it has none. */
  private findOption(code: number, length: number, from: number, size: number): number {
    for (let at = from; at + 8 <= size && this.u16(at) !== Option.end; at += 4 + padded(this.u16(at + 2))) {
      if (at + 8 + this.u16(at + 2) > size) this.damaged('an option runs past its block');
      if (this.u16(at) === code && this.u16(at + 2) === length) return at + 4;
    }
    return 0;
  }

  private readInterface(size: number): void {
    if (size < 20) this.damaged('an interface block is too short');
    if (this.interfaces.length === MAX_INTERFACES) this.damaged(`a section has more than ${MAX_INTERFACES} interfaces`);
    const { bytes, view, at: block } = this.stream;
    const byteOption = (code: number, otherwise: number): number => {
      const at = this.findOption(code, 1, 16, size);
      return at ? bytes[block + at] : otherwise;
    };
    const [type, exponent, fcs] = [
      this.u16(8),
      BigInt(byteOption(Option.resolution, 6)),
      byteOption(Option.fcsLength, 0),
    ];
    const offsetAt = this.findOption(Option.timeOffset, 8, 16, size);
    this.interfaces.push({
      type,
      link: OTHER_LINK_TYPES.get(type),
      // The draft says that this counts bits and gives 4 as its example, so writers use either unit.
      fcs: fcs < 8 ? fcs : fcs >> 3,
      snapLength: this.u32(12),
      ticksPerSecond: exponent < 128n ? 10n ** exponent : 2n ** (exponent - 128n),
      offset: offsetAt ? view.getBigInt64(block + offsetAt, this.little) * SECOND : 0n,
    });
  }

  /** Returns whether its interface has a link type that can be read. */
  private readPacket(type: number, size: number): boolean {
    const simple = type === Block.simplePacket;
    const data = simple ? 12 : 28;
    if (size < data + 4) this.damaged('a packet block is too short');
    const source = this.interfaces[simple ? 0 : type === Block.packet ? this.u32(8) : this.u16(8)];
    if (!source) this.damaged('a packet names an interface that was not described');
    if (!isReadable(source.type)) {
      this.leftOut.set(source.type, (this.leftOut.get(source.type) ?? 0) + 1);
      return false;
    }
    const original = this.u32(data - 4);
    const captured = simple ? Math.min(original, source.snapLength || original) : this.u32(20);
    if (data + captured + 4 > size) this.damaged('a packet runs past its block');
    // Bits 5 to 8 of a packet's flags count the bytes of its FCS, and are 0 if its interface is to say.
    const flags = simple ? 0 : this.findOption(Option.packetFlags, 4, data + padded(captured), size);
    this.measure(source, captured, original, (flags && (this.u32(flags) >> 5) & 15) || source.fcs);
    // A simple packet has no time, and keeps that of the one before.
    this.found(source, simple ? undefined : (BigInt(this.u32(12)) << 32n) | BigInt(this.u32(16)), data);
    return true;
  }
}
