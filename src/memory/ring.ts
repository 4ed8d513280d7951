/**
 * A lock-free ring of 32-bit values between one producer thread and one consumer thread.
 *
 * Each side owns one index, on a cache line of its own, and remembers the other's. It reads the real one only when the
 * remembered one does not leave enough, so a burst usually costs one atomic store. Indices run freely and wrap at 2^32.
 */
import { bytes, CACHE_LINE, layout, onNewLine } from './layout.js';

const Header = layout({
  capacity: 'u32',
  closed: 'u32',
  /** Written by the producer after the values; the consumer's load of it makes them visible. */
  head: onNewLine('u32'),
  /** Written by the consumer after it has read the values; the producer's load of it frees their slots. */
  tail: onNewLine('u32'),
  slots: bytes(0, CACHE_LINE),
});

const CAPACITY = Header.capacity.offset / 4;
const CLOSED = Header.closed.offset / 4;
const HEAD = Header.head.offset / 4;
const TAIL = Header.tail.offset / 4;

export type RingValues = Int32Array | Uint32Array;

export interface RingOptions {
  /** Where to put the ring. By default it gets a buffer of its own. */
  buffer?: SharedArrayBuffer;
  /** Best a multiple of 64. */
  byteOffset?: number;
  /** Where both indices start. A test starts just below 2^32 to cross the wrap. */
  firstIndex?: number;
}

export class Ring {
  readonly capacity: number;
  private readonly header: Int32Array;
  private readonly slots: Int32Array;
  private knownHead: number;
  private knownTail: number;

  /** Attaches to a ring that `Ring.create` made, in this thread or another. */
  constructor(
    readonly buffer: SharedArrayBuffer,
    readonly byteOffset = 0,
  ) {
    this.header = new Int32Array(buffer, byteOffset, Header.SIZE / 4);
    this.capacity = this.header[CAPACITY];
    if (this.capacity === 0) throw new RangeError('there is no ring at this place: make one with Ring.create');
    this.slots = new Int32Array(buffer, byteOffset + Header.SIZE, this.capacity);
    this.knownTail = Atomics.load(this.header, TAIL);
    this.knownHead = Atomics.load(this.header, HEAD);
  }

  static byteLength(capacity: number): number {
    return Header.SIZE + capacity * 4;
  }

  static create(capacity: number, options: RingOptions = {}): Ring {
    if (!Number.isInteger(Math.log2(capacity)) || capacity < 1 || capacity > 2 ** 30) {
      throw new RangeError(`a ring's capacity is a power of two up to 2^30, not ${capacity}`);
    }
    const { buffer = new SharedArrayBuffer(Ring.byteLength(capacity)), byteOffset = 0, firstIndex = 0 } = options;
    const header = new Int32Array(buffer, byteOffset, Header.SIZE / 4).fill(0);
    header[CAPACITY] = capacity;
    header[HEAD] = header[TAIL] = firstIndex;
    return new Ring(buffer, byteOffset);
  }

  /** How many values wait. Any thread may ask. */
  get length(): number {
    const tail = Atomics.load(this.header, TAIL);
    return Math.min((Atomics.load(this.header, HEAD) - tail) | 0, this.capacity);
  }

  /** Producer: how many of `wanted` values would fit. */
  room(wanted: number): number {
    const head = this.header[HEAD];
    if (this.capacity - ((head - this.knownTail) | 0) < wanted) this.knownTail = Atomics.load(this.header, TAIL);
    return Math.min(wanted, this.capacity - ((head - this.knownTail) | 0));
  }

  /** Producer: appends as many as fit of `count` values from `values[start]` on, and returns how many. */
  push(values: RingValues, start = 0, count = values.length - start): number {
    const { slots } = this;
    const taken = this.room(count);
    if (taken <= 0) return 0;
    const head = this.header[HEAD];
    const mask = this.capacity - 1;
    for (let n = 0; n < taken; n++) slots[(head + n) & mask] = values[start + n];
    Atomics.store(this.header, HEAD, (head + taken) | 0);
    return taken;
  }

  /** Consumer: moves up to `count` values to `values[start]` on, and returns how many. */
  pop(values: RingValues, start = 0, count = values.length - start): number {
    const { slots } = this;
    const tail = this.header[TAIL];
    if (((this.knownHead - tail) | 0) < count) this.knownHead = Atomics.load(this.header, HEAD);
    const taken = Math.min(count, (this.knownHead - tail) | 0);
    if (taken <= 0) return 0;
    const mask = this.capacity - 1;
    for (let n = 0; n < taken; n++) values[start + n] = slots[(tail + n) & mask];
    Atomics.store(this.header, TAIL, (tail + taken) | 0);
    return taken;
  }

  /**
   * The values that wait, while neither side moves.
   * @internal
   */
  contents(): number[] {
    const tail = Atomics.load(this.header, TAIL);
    return Array.from({ length: this.length }, (_, n) => this.slots[(tail + n) & (this.capacity - 1)]);
  }

  /** Producer: says that nothing more will come. */
  close(): void {
    Atomics.store(this.header, CLOSED, 1);
  }

  /** Whether the ring is closed and everything has been taken. */
  get finished(): boolean {
    return Atomics.load(this.header, CLOSED) === 1 && this.length === 0;
  }
}
