/** Reads pcap (draft-ietf-opsawg-pcap) and pcapng (draft-ietf-opsawg-pcapng), in either byte order. */
import { MAX_FRAME } from '../../memory/frame-pool.js';
import { ByteStream, type ReadBytes } from './byte-stream.js';
import { LINKTYPE_ETHERNET, type LinkType, OTHER_LINK_TYPES } from './link-types.js';

const PCAP_MICROSECONDS = 0xa1b2c3d4;
export const PCAP_NANOSECONDS = 0xa1b23c4d;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
export const Block = { interface: 1, obsoletePacket: 2, simplePacket: 3, packet: 6, section: 0x0a0d0d0a };
export const Option = { comment: 1, resolution: 9, timeOffset: 14 };

/** The largest block that is parsed. Blocks of other types are skipped whatever their size. */
const MAX_BLOCK = 2 ** 20;
const MAX_INTERFACES = 65536;
const ETHERNET_HEADER = 14;
const SECOND = 1_000_000_000n;

/** The file is not a capture, or is damaged. The message completes a sentence that starts with its name. */
export class CaptureError extends Error {}
/** The file ends in the middle of a record. */
export class CutOffError extends CaptureError {}

interface Interface {
  /** Undefined for Ethernet. */
  readonly link?: LinkType;
  readonly snapLength: number;
  readonly ticksPerSecond: bigint;
  readonly offset: bigint;
}

function linkType(number: number): LinkType | undefined {
  if (number === LINKTYPE_ETHERNET || OTHER_LINK_TYPES.has(number)) return OTHER_LINK_TYPES.get(number);
  throw new CaptureError(
    `has link type ${number}, and only Ethernet, Linux cooked, loopback and raw IP captures can be read`,
  );
}

/** After `next`, its members describe one packet. */
export class CaptureReader {
  /** Nanoseconds since 1970. */
  time = 0n;
  /** As an Ethernet frame. */
  length = 0;
  /** Bytes that the snapshot length cut off. */
  missing = 0;
  packets = 0;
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
    return false;
  }

  copyTo(target: Uint8Array, at: number): void {
    const packet = this.stream.bytes.subarray(this.data, this.data + this.captured);
    if (!this.link) {
      target.set(packet, at);
      return;
    }
    const ethernet = target.subarray(at, at + ETHERNET_HEADER).fill(0);
    if (packet.length >= this.link.size) this.link.describe(packet, ethernet);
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
    this.interfaces = [{ link: linkType(this.u32(20) & 0xffff), snapLength: this.u32(16), ticksPerSecond, offset: 0n }];
    this.stream.skip(24);
  }

  private readRecord(): boolean {
    this.need(16);
    const [source, captured] = [this.interfaces[0], this.u32(8)];
    this.checkLength(source, captured);
    this.need(16 + captured);
    this.found(source, BigInt(this.u32(0)) * source.ticksPerSecond + BigInt(this.u32(4)), 16, captured, this.u32(12));
    return this.stream.skip(16 + captured);
  }

  private checkLength({ link }: Interface, captured: number): void {
    this.length = link ? ETHERNET_HEADER + Math.max(0, captured - link.size) : captured;
    if (this.length > MAX_FRAME) this.damaged(`a packet claims ${this.length} bytes, and the limit is ${MAX_FRAME}`);
  }

  private found(source: Interface, ticks: bigint | undefined, data: number, captured: number, original: number): void {
    if (ticks !== undefined) this.time = BigInt.asUintN(64, (ticks * SECOND) / source.ticksPerSecond + source.offset);
    this.link = source.link;
    this.data = this.stream.at + data;
    this.captured = captured;
    this.missing = Math.max(0, original - captured);
  }

  /** Returns whether the block held a packet. */
  private readBlock(): boolean {
    this.need(12);
    const type = this.u32(0);
    if (type === Block.section) this.startSection();
    const size = this.u32(4);
    if (size < 12 || size % 4 !== 0) this.damaged(`a block claims ${size} bytes`);
    const isPacket = type === Block.packet || type === Block.simplePacket || type === Block.obsoletePacket;
    if (isPacket || type === Block.interface) {
      if (size > MAX_BLOCK) this.damaged(`a block claims ${size} bytes, and the limit is ${MAX_BLOCK}`);
      this.need(size);
      if (this.u32(size - 4) !== size) this.damaged("a block's two lengths differ");
      if (isPacket) this.readPacket(type, size);
      else this.readInterface(size);
    }
    if (!this.stream.skip(size)) this.cutOff();
    return isPacket;
  }

  private startSection(): void {
    this.little = this.stream.view.getUint32(this.stream.at + 8, true) === BYTE_ORDER_MAGIC;
    if (this.u32(8) !== BYTE_ORDER_MAGIC) this.damaged('a section has no byte-order mark');
    this.interfaces = [];
  }

  private readInterface(size: number): void {
    if (size < 20) this.damaged('an interface block is too short');
    if (this.interfaces.length === MAX_INTERFACES) this.damaged(`a section has more than ${MAX_INTERFACES} interfaces`);
    const { bytes, view, at: block } = this.stream;
    let [ticksPerSecond, offset] = [1_000_000n, 0n];
    for (let at = 16; at + 8 <= size; at += 4 + ((this.u16(at + 2) + 3) & ~3)) {
      const [code, length] = [this.u16(at), this.u16(at + 2)];
      if (at + 8 + length > size) this.damaged('an option runs past its block');
      const exponent = BigInt(bytes[block + at + 4]);
      if (code === Option.resolution && length === 1)
        ticksPerSecond = exponent < 128n ? 10n ** exponent : 2n ** (exponent - 128n);
      if (code === Option.timeOffset && length === 8) offset = view.getBigInt64(block + at + 4, this.little) * SECOND;
    }
    this.interfaces.push({ link: linkType(this.u16(8)), snapLength: this.u32(12), ticksPerSecond, offset });
  }

  private readPacket(type: number, size: number): void {
    const simple = type === Block.simplePacket;
    const data = simple ? 12 : 28;
    if (size < data + 4) this.damaged('a packet block is too short');
    const source = this.interfaces[simple ? 0 : type === Block.packet ? this.u32(8) : this.u16(8)];
    if (!source) this.damaged('a packet names an interface that was not described');
    const original = this.u32(data - 4);
    const captured = simple ? Math.min(original, source.snapLength || original) : this.u32(20);
    if (data + captured + 4 > size) this.damaged('a packet runs past its block');
    this.checkLength(source, captured);
    // A simple packet has no time, and keeps that of the one before.
    this.found(
      source,
      simple ? undefined : (BigInt(this.u32(12)) << 32n) | BigInt(this.u32(16)),
      data,
      captured,
      original,
    );
  }
}
