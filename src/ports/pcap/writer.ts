/** Writes Ethernet captures with nanosecond stamps into a buffer. */
import { MAX_FRAME } from '../../memory/frames/pool.js';
import { alignUp } from '../../memory/layout.js';
import { LINKTYPE_ETHERNET } from './link-types.js';
import { Block, BYTE_ORDER_MAGIC, Option, PCAP_NANOSECONDS } from './reader.js';

export type CaptureFormat = 'pcap' | 'pcapng';

const SECOND = 1_000_000_000n;
/** pcap counts seconds in 32 bits, which last until 2106. */
export const LAST_PCAP_TIME = 2n ** 32n * SECOND - 1n;
/** The most that a record adds to its packet. */
export const RECORD_OVERHEAD = 36;

export const formatFor = (path: string): CaptureFormat => (/\.pcapng$/i.test(path) ? 'pcapng' : 'pcap');

export function fileHeader(format: CaptureFormat): Uint8Array {
  const words =
    format === 'pcap'
      ? [PCAP_NANOSECONDS, 2 | (4 << 16), 0, 0, MAX_FRAME, LINKTYPE_ETHERNET]
      : [
          ...[Block.section, 28, BYTE_ORDER_MAGIC, 1, -1, -1, 28],
          ...[Block.interface, 32, LINKTYPE_ETHERNET, MAX_FRAME, Option.resolution | (1 << 16), 9, 0, 32],
        ];
  return new Uint8Array(Int32Array.from(words).buffer);
}

export class CaptureWriter {
  readonly bytes: Uint8Array;
  length = 0;
  private readonly view: DataView;

  constructor(
    private readonly format: CaptureFormat,
    capacity: number,
  ) {
    this.bytes = new Uint8Array(capacity);
    this.view = new DataView(this.bytes.buffer);
  }

  hasRoomFor(packetLength: number): boolean {
    return this.length + packetLength + RECORD_OVERHEAD <= this.bytes.length;
  }

  /** Only pcapng has room for a comment. */
  append(packet: Uint8Array, time: bigint, missing = 0, comment?: string): void {
    const text = comment === undefined ? undefined : Buffer.from(comment);
    const size = 32 + alignUp(packet.length, 4) + (text ? 8 + alignUp(text.length, 4) : 0);
    if (this.format === 'pcap') {
      const held = time < LAST_PCAP_TIME ? time : LAST_PCAP_TIME;
      this.words(Number(held / SECOND), Number(held % SECOND));
    } else {
      this.words(Block.packet, size, 0, Number(time >> 32n), Number(time & 0xffffffffn));
    }
    this.words(packet.length, packet.length + missing);
    this.put(packet);
    if (text) {
      this.words(Option.comment | (text.length << 16));
      this.put(text);
      this.words(0);
    }
    if (this.format === 'pcapng') this.words(size);
  }

  private put(bytes: Uint8Array): void {
    this.bytes.set(bytes, this.length);
    this.length += bytes.length;
    while (this.format === 'pcapng' && this.length % 4 !== 0) this.bytes[this.length++] = 0;
  }

  private words(...values: number[]): void {
    for (const value of values) {
      this.view.setUint32(this.length, value, true);
      this.length += 4;
    }
  }
}
