/**
 * A lock-free ring of 32-bit values between one producer thread and one consumer thread.
 *
 * Each side owns one index, on a cache line of its own, and remembers the other's. It reads the real one only when the
 * remembered one does not leave enough, so a burst usually costs one store. Indices run freely and wrap at 2^32.
 */
import { STORES_KEEP_ORDER } from './arena.js';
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

/** Four at a time, because V8 checks the arrays anew in each turn of a loop. */
function copy(to: RingValues, at: number, from: RingValues, start: number, count: number): void {
  let n = 0;
  for (; n + 4 <= count; n += 4) {
    to[at + n] = from[start + n];
    to[at + n + 1] = from[start + n + 1];
    to[at + n + 2] = from[start + n + 2];
    to[at + n + 3] = from[start + n + 3];
  }
  for (; n < count; n++) to[at + n] = from[start + n];
}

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
    const at = head & (this.capacity - 1);
    const first = Math.min(taken, this.capacity - at);
    copy(slots, at, values, start, first);
    if (first < taken) copy(slots, 0, values, start + first, taken - first);
    this.release(HEAD, (head + taken) | 0);
    return taken;
  }

  /** Consumer: moves up to `count` values to `values[start]` on, and returns how many. */
  pop(values: RingValues, start = 0, count = values.length - start): number {
    const { slots } = this;
    const tail = this.header[TAIL];
    if (((this.knownHead - tail) | 0) < count) this.knownHead = Atomics.load(this.header, HEAD);
    const taken = Math.min(count, (this.knownHead - tail) | 0);
    if (taken <= 0) return 0;
    const at = tail & (this.capacity - 1);
    const first = Math.min(taken, this.capacity - at);
    copy(values, start, slots, at, first);
    if (first < taken) copy(values, start + first, slots, 0, taken - first);
    this.release(TAIL, (tail + taken) | 0);
    return taken;
  }

  /** An atomic store would wait for the slots' cache lines to come over from the other core. */
  private release(index: number, value: number): void {
    if (STORES_KEEP_ORDER) this.header[index] = value;
    else Atomics.store(this.header, index, value);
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
