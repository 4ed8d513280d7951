/** Sleeping until a descriptor is readable, and waking a sleeper. */
import { layout } from '../memory/layout.js';
import { check, libc, O_CLOEXEC, O_NONBLOCK, type Pointer, pointerTo } from './libc.js';

const PollFd = layout({ fd: 'u32', events: 'u16', revents: 'u16' });
const POLLIN = 1;

const one = new BigUint64Array(new ArrayBuffer(8)).fill(1n);
const ONE = pointerTo(one);
const discarded = new BigUint64Array(new ArrayBuffer(8));
const DISCARDED = pointerTo(discarded);

export const createEvent = (): number => check(libc.eventfd(0, O_CLOEXEC | O_NONBLOCK), 'creating an eventfd');
export const signalEvent = (fd: number): number => libc.write(fd, ONE, one.byteLength);
export const clearEvent = (fd: number): number => libc.read(fd, DISCARDED, discarded.byteLength);

export class PollSet {
  private readonly entries: Int32Array;
  private readonly timeout = new Int32Array(new ArrayBuffer(16));
  private readonly entriesAt: Pointer;
  private readonly timeoutAt = pointerTo(this.timeout);
  private count = 0;

  constructor(capacity: number) {
    this.entries = new Int32Array(new ArrayBuffer(capacity * PollFd.SIZE));
    this.entriesAt = pointerTo(this.entries);
  }

  add(fd: number): void {
    this.entries[this.count * 2] = fd;
    this.entries[this.count++ * 2 + 1] = POLLIN;
  }

  /** Waits for less than a second, and empties the set. Returns whether the first descriptor is readable. */
  wait(nanoseconds: number): boolean {
    this.timeout[2] = nanoseconds;
    libc.ppoll(this.entriesAt, this.count, this.timeoutAt, 0);
    this.count = 0;
    return this.entries[1] >>> 16 !== 0;
  }
}
