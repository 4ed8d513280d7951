/**
 * The frames, in three sizes, and the bitmaps that say which are free.
 *
 * Taking clears bits with one atomic AND and giving sets them with one atomic OR, up to 32 frames at a time. So no
 * thread ever waits for another, there is no ABA problem, and a frame that is freed twice is noticed.
 */
import type { Arena } from '../arena.js';
import type { Heap } from '../heap.js';
import { alignUp, CACHE_LINE, PAGE } from '../layout.js';
import { Extras, Packet } from '../packet.js';

/** Room in front of a received packet for the headers that rules add. */
export const HEADROOM = 512;
export const MAX_FRAME = 262_144;
export const STANDARD_FRAME = PAGE - HEADROOM;

/** Standard frames lie a page apart, so packets that all began at one offset would fall into one set of the cache. */
export const STAGGER = 2048;
export const staggerOf = (packet: number, length: number): number =>
  length <= STANDARD_FRAME - STAGGER ? packet & (STAGGER - CACHE_LINE) : 0;

/** One size of frame. Plain data, so that it can be sent to a worker. */
export interface FrameClass {
  /** The longest packet that fits behind the headroom. */
  readonly capacity: number;
  readonly count: number;
  readonly stride: number;
  readonly frames: number;
  readonly descriptors: number;
  readonly bitmap: number;
}

const bitmapSize = (count: number): number => alignUp(count / 8, CACHE_LINE);

/** Makes all its frames free. */
function initialise(arena: Arena, frameClass: FrameClass, extras: number): FrameClass {
  const { count, stride, frames, descriptors, bitmap } = frameClass;
  arena.u8.fill(0xff, bitmap, bitmap + count / 8);
  for (let n = 0; n < count; n++) {
    arena.set32(descriptors + n * Packet.SIZE, Packet.buffer, frames + n * stride);
    arena.set32(descriptors + n * Packet.SIZE, Packet.extras, extras + n * Extras.SIZE);
  }
  return frameClass;
}

function createClass(heap: Heap, capacity: number, count: number, stride: number, descriptors: number): FrameClass {
  const [frames, extras, bitmap] = [count * stride, count * Extras.SIZE, bitmapSize(count)].map((size) =>
    heap.allocate(size),
  );
  return initialise(heap.arena, { capacity, count, stride, frames, descriptors, bitmap }, extras);
}

/** AF_XDP needs standard frames to be whole pages. The others are a line longer, to fall into different sets of the cache. */
export function createFrames(heap: Heap, standardCount: number): FrameClass[] {
  const sizes = [
    { capacity: STANDARD_FRAME, count: alignUp(standardCount, 32), padding: 0 },
    { capacity: 16_384, count: 1024, padding: CACHE_LINE },
    { capacity: MAX_FRAME, count: 128, padding: CACHE_LINE },
  ];
  let descriptors = heap.allocate(sizes.reduce((sum, { count }) => sum + count, 0) * Packet.SIZE);
  return sizes.map(({ capacity, count, padding }) => {
    const frameClass = createClass(heap, capacity, count, HEADROOM + capacity + padding, descriptors);
    descriptors += count * Packet.SIZE;
    return frameClass;
  });
}

/** Standard frames apart from the pool, in one block that begins with them. */
export function createPrivateFrames(heap: Heap, count: number): FrameClass {
  const frames = heap.allocate(count * (PAGE + Packet.SIZE + Extras.SIZE) + bitmapSize(count));
  const descriptors = frames + count * PAGE;
  const extras = descriptors + count * Packet.SIZE;
  const bitmap = extras + count * Extras.SIZE;
  return initialise(heap.arena, { capacity: STANDARD_FRAME, count, stride: PAGE, frames, descriptors, bitmap }, extras);
}

/** One thread's access to the pool. A list is the address of an array of handles. */
export class FramePool {
  /** By class, the word of the bitmap at which the next search starts. Low frames are preferred: they are warm. */
  private readonly hints: number[];

  constructor(
    private readonly arena: Arena,
    readonly classes: readonly FrameClass[],
  ) {
    this.hints = classes.map(() => 0);
  }

  /** The smallest class that holds a packet of this length, or -1. */
  classFor(length: number): number {
    for (let size = 0; size < this.classes.length; size++) if (length <= this.classes[size].capacity) return size;
    return -1;
  }

  /** Fills a list with up to `count` frames, and returns how many there were. */
  take(size: number, list: number, count: number): number {
    const { i32 } = this.arena;
    const { bitmap, descriptors } = this.classes[size];
    const words = this.classes[size].count >>> 5;
    let taken = 0;
    for (let tried = 0, word = this.hints[size]; tried < words && taken < count; tried++, word = (word + 1) % words) {
      const free = i32[(bitmap >>> 2) + word];
      if (free === 0) continue;
      let spare = free;
      for (let n = taken; n < count && spare !== 0; n++) spare &= spare - 1;
      const wanted = free & ~spare;
      for (let won = Atomics.and(i32, (bitmap >>> 2) + word, ~wanted) & wanted; won !== 0; won &= won - 1) {
        i32[(list >>> 2) + taken++] = descriptors + (word * 32 + 31 - Math.clz32(won & -won)) * Packet.SIZE;
      }
      this.hints[size] = word;
    }
    return taken;
  }

  /** Takes ownership of the frames in a list, of any classes. */
  give(list: number, count: number): void {
    const { i32 } = this.arena;
    const first = this.classes[0].descriptors;
    let word = 0;
    let bits = 0;
    for (let n = 0; n < count; n++) {
      const frame = ((i32[(list >>> 2) + n] - first) / Packet.SIZE) | 0;
      if (frame >>> 5 !== word && bits !== 0) {
        this.giveWord(word, bits);
        bits = 0;
      }
      word = frame >>> 5;
      if (bits & (1 << frame)) throw new Error('a frame was freed twice');
      bits |= 1 << frame;
    }
    if (bits !== 0) this.giveWord(word, bits);
  }

  get total(): number {
    return this.classes.reduce((sum, { count }) => sum + count, 0);
  }

  get free(): number {
    let free = 0;
    this.eachFree(() => free++);
    return free;
  }

  eachFree(visit: (packet: number) => void): void {
    for (const { bitmap, count, descriptors } of this.classes) {
      for (let word = 0; word < count / 32; word++) {
        for (let bits = Atomics.load(this.arena.i32, bitmap / 4 + word); bits !== 0; bits &= bits - 1)
          visit(descriptors + (word * 32 + 31 - Math.clz32(bits & -bits)) * Packet.SIZE);
      }
    }
  }

  /** Takes back one frame, whatever state its last owner left it in. */
  recover(packet: number): void {
    for (const member of [Packet.group, Packet.lentTo]) this.arena.set32(packet, member, 0);
    const frame = (packet - this.classes[0].descriptors) / Packet.SIZE;
    this.giveWord(frame >>> 5, 1 << frame);
  }

  /** `word` counts through all the classes, as the descriptors do. */
  private giveWord(word: number, bits: number): void {
    let size = 0;
    let index = word;
    while (index >= this.classes[size].count >>> 5) index -= this.classes[size++].count >>> 5;
    const before = Atomics.or(this.arena.i32, (this.classes[size].bitmap >>> 2) + index, bits);
    if (before & bits) throw new Error('a frame was freed twice');
    if (index < this.hints[size]) this.hints[size] = index;
  }
}
