/**
 * A ring of copies of packets, between one worker and the application. The application never holds a frame, so however
 * slowly it reads, forwarding does not run short of them.
 */
import type { Arena } from './arena.js';
import { alignUp, bytes, CACHE_LINE, layout, onNewLine } from './layout.js';

const CAPACITY = 2 ** 20;

/** Both count bytes, and wrap at 2^32. Each is published by its side, after that has written or read the copies. */
const Header = layout({ head: 'u32', tail: onNewLine('u32'), ring: bytes(0, CACHE_LINE) });

export const PACKET_RING_SIZE = Header.SIZE + CAPACITY;

export const Copy = layout({
  /** Of the whole record. 0 means that the next lies at the start of the ring. */
  size: 'u32',
  length: 'u32',
  time: 'u64',
  mark: 'u32',
  hash: 'u32',
  meta: 'u32',
  tunnel: 'u32',
  queue: 'u32',
  port: 'u16',
  flags: 'u16',
  /** For a capture, as `Packet` and `Extras` have them. */
  drop: 'u8',
  rulePort: 'u8',
  capture: 'u32',
  rule: 'f64',
  missing: 'u32',
  bytes: bytes(0, 8),
});

/** A claimed Rx queue. It is never freed, so a worker may use it outside a burst. */
export const ClaimRecord = layout({
  open: 'u32',
  /** 1 while the application waits on this word. */
  waiting: 'u32',
  /** The address of a ring for each worker that applies rules. */
  rings: bytes(0, 4),
});

export class PacketRing {
  constructor(
    private readonly arena: Arena,
    private readonly record: number,
  ) {}

  get isEmpty(): boolean {
    return this.arena.acquire(this.record, Header.head) === this.arena.acquire(this.record, Header.tail);
  }

  /** Producer: the address of a `Copy` with room for this many bytes, or 0 if the ring is full. Then `commit` it. */
  reserve(length: number): number {
    const { arena, record } = this;
    const head = arena.get32(record, Header.head);
    const size = Copy.SIZE + alignUp(length, 8);
    const padding = size > beforeEnd(head) ? beforeEnd(head) : 0;
    if (((head - arena.acquire(record, Header.tail)) >>> 0) + padding + size > CAPACITY) return 0;
    const copy = this.at(head + padding);
    if (padding) arena.set32(this.at(head), Copy.size, 0);
    arena.set32(copy, Copy.size, size);
    arena.set32(copy, Copy.length, length);
    return copy;
  }

  commit(copy: number): void {
    this.arena.publish(this.record, Header.head, this.past(this.arena.get32(this.record, Header.head), copy));
  }

  /** Consumer: the oldest `Copy`, or 0. Then `release` it. */
  peek(): number {
    if (this.isEmpty) return 0;
    const copy = this.at(this.arena.get32(this.record, Header.tail));
    return this.arena.get32(copy, Copy.size) === 0 ? this.at(0) : copy;
  }

  release(copy: number): void {
    this.arena.publish(this.record, Header.tail, this.past(this.arena.get32(this.record, Header.tail), copy));
  }

  private at(count: number): number {
    return this.record + Header.ring.offset + (count & (CAPACITY - 1));
  }

  private past(count: number, copy: number): number {
    return count + (copy === this.at(count) ? 0 : beforeEnd(count)) + this.arena.get32(copy, Copy.size);
  }
}

const beforeEnd = (count: number): number => CAPACITY - (count & (CAPACITY - 1));
