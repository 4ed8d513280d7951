/** Many reads or writes in one system call: io_uring(7), with its rings inside the arena. */
import type { Arena } from '../memory/arena.js';
import { bytes, layout, type Member, PAGE } from '../memory/layout.js';
import { check, Errno, errno, libc, pack, pointerInto, SystemError, unpack } from './libc.js';

export const URING_CONSTANTS = {
  __NR_io_uring_setup: 425,
  __NR_io_uring_enter: 426,
  IORING_SETUP_SUBMIT_ALL: 1 << 7,
  IORING_SETUP_NO_MMAP: 1 << 14,
  IORING_ENTER_GETEVENTS: 1,
  IORING_OP_WRITEV: 2,
  IORING_OP_READ: 22,
  IORING_OP_WRITE: 23,
  RWF_NOWAIT: 8,
};
const K = URING_CONSTANTS;

export const Params = layout({
  sqEntries: 'u32',
  cqEntries: 'u32',
  flags: 'u32',
  unused: bytes(28, 4),
  sqHead: 'u32',
  sqTail: 'u32',
  sqUnused: bytes(16, 4),
  sqArray: 'u32',
  sqMemory: 'u64',
  cqHead: 'u32',
  cqTail: 'u32',
  cqUnused: bytes(12, 4),
  cqes: 'u32',
  cqFlags: 'u32',
  cqMemory: 'u64',
});

export const Sqe = layout({
  opcode: 'u8',
  flags: 'u8',
  priority: 'u16',
  fd: 'u32',
  offset: 'u64',
  address: 'u64',
  length: 'u32',
  rwFlags: 'u32',
  tag: 'u32',
  rest: bytes(28, 4),
});

export const Cqe = layout({ tag: 'u32', tagHigh: 'u32', result: 'u32', flags: 'u32' });

/** As many as keep the submissions to one page, and the rings to another, which kernels before 6.10 require. */
export const BATCH_SIZE = PAGE / Sqe.SIZE;
/** Each of the two must begin on a page of the kernel's, and some arm64 kernels have pages this large. */
const LARGEST_PAGE = 65536;
export const URING_MEMORY = 2 * LARGEST_PAGE;

/** Where a ring's parts are. Plain data, for the worker that will use it. */
export interface UringHandle {
  readonly fd: number;
  readonly sqes: number;
  readonly sqHead: number;
  readonly sqTail: number;
  readonly cqHead: number;
  readonly cqTail: number;
  readonly cqes: number;
}

/**
 * Needs Linux 6.5, because io_uring refuses to map its own pages at a fixed place. `memory` is a block of URING_MEMORY
 * bytes from the heap, which aligns one so large to 64 KB.
 */
export function createUring(arena: Arena, memory: number): UringHandle {
  const rings = memory + LARGEST_PAGE;
  const params = pack(Params, {
    flags: K.IORING_SETUP_NO_MMAP | K.IORING_SETUP_SUBMIT_ALL,
    sqMemory: pointerInto(arena, memory),
    cqMemory: pointerInto(arena, rings),
  });
  const fd = check(libc.syscallWith(K.__NR_io_uring_setup, BATCH_SIZE, params, 0), 'io_uring_setup');
  const at = (member: Member): number => rings + unpack(params, member);
  for (let n = 0; n < BATCH_SIZE; n++) arena.u32[at(Params.sqArray) / 4 + n] = n;
  return {
    fd,
    sqes: memory,
    sqHead: at(Params.sqHead),
    sqTail: at(Params.sqTail),
    cqHead: at(Params.cqHead),
    cqTail: at(Params.cqTail),
    cqes: at(Params.cqes),
  };
}

export const Iovec = layout({ address: 'u64', length: 'u32', lengthHigh: 'u32' });

export type Operation = 'read' | 'write';

/** Up to BATCH_SIZE reads or writes on one descriptor. They run in order, and none waits. */
export abstract class Batch {
  /** By operation: a count of bytes, or a negative errno. */
  readonly results = new Int32Array(BATCH_SIZE);
  protected count = 0;
  /** The halves of the arena's own address. */
  private readonly base: Uint32Array;

  constructor(protected readonly arena: Arena) {
    this.base = new Uint32Array(BigUint64Array.of(pointerInto(arena, 0)).buffer);
  }

  abstract add(address: number, length: number): void;
  /** A write of what some `Iovec`s point to. */
  abstract addVectors(vectors: number, count: number): void;
  abstract run(): void;

  /** Stores the kernel's pointer to an address in the arena. */
  point(at: number, address: number): void {
    const low = this.base[0] + address;
    this.arena.u32[at >>> 2] = low;
    this.arena.u32[(at >>> 2) + 1] = low < 2 ** 32 ? this.base[1] : this.base[1] + 1;
  }
}

export class UringBatch extends Batch {
  private readonly opcode: number;

  constructor(
    arena: Arena,
    private readonly ring: UringHandle,
    fd: number,
    operation: Operation,
  ) {
    super(arena);
    this.opcode = operation === 'read' ? K.IORING_OP_READ : K.IORING_OP_WRITE;
    // A worker that died may have left a batch half done.
    arena.i32[ring.sqTail >>> 2] = arena.i32[ring.sqHead >>> 2];
    arena.i32[ring.cqHead >>> 2] = arena.i32[ring.cqTail >>> 2];
    for (let sqe = ring.sqes; sqe < ring.sqes + PAGE; sqe += Sqe.SIZE) {
      arena.set32(sqe, Sqe.fd, fd);
      arena.set32(sqe, Sqe.rwFlags, K.RWF_NOWAIT);
    }
  }

  add(address: number, length: number): void {
    this.submit(this.opcode, address, length);
  }

  addVectors(vectors: number, count: number): void {
    this.submit(K.IORING_OP_WRITEV, vectors, count);
  }

  private submit(opcode: number, address: number, length: number): void {
    const { arena, ring } = this;
    const sqe = ring.sqes + ((arena.i32[ring.sqTail >>> 2] + this.count) & (BATCH_SIZE - 1)) * Sqe.SIZE;
    arena.set8(sqe, Sqe.opcode, opcode);
    this.point(sqe + Sqe.address.offset, address);
    arena.set32(sqe, Sqe.length, length);
    arena.set32(sqe, Sqe.tag, this.count++);
  }

  run(): void {
    const { arena, ring, count } = this;
    const { i32 } = arena;
    const head = i32[ring.cqHead >>> 2];
    // The system call orders these plain accesses to the rings: the kernel touches them only inside it.
    i32[ring.sqTail >>> 2] += count;
    for (let unsent = count; ((i32[ring.cqTail >>> 2] - head) | 0) < count; ) {
      const sent = libc.syscall(K.__NR_io_uring_enter, ring.fd, unsent, count, K.IORING_ENTER_GETEVENTS, 0, 0);
      if (sent >= 0) unsent -= sent;
      else if (errno() !== Errno.EINTR && errno() !== Errno.EAGAIN) throw new SystemError('io_uring_enter', errno());
    }
    for (let n = 0; n < count; n++) {
      const cqe = ring.cqes + ((head + n) & (2 * BATCH_SIZE - 1)) * Cqe.SIZE;
      this.results[arena.get32(cqe, Cqe.tag)] = arena.get32(cqe, Cqe.result);
    }
    i32[ring.cqHead >>> 2] = head + count;
    this.count = 0;
  }
}

/** One system call for each operation, for where io_uring is missing or forbidden. */
export class PlainBatch extends Batch {
  private readonly start: number;

  constructor(
    arena: Arena,
    private readonly fd: number,
    private readonly operation: Operation,
  ) {
    super(arena);
    this.start = Number(pointerInto(arena, 0));
  }

  addVectors(vectors: number, count: number): void {
    const result = libc.writev(this.fd, this.start + vectors, count);
    this.results[this.count++] = result < 0 ? -errno() : result;
  }

  add(address: number, length: number): void {
    const drained = this.operation === 'read' && this.count > 0 && this.results[this.count - 1] === -Errno.EAGAIN;
    const result = drained ? 0 : libc[this.operation](this.fd, this.start + address, length);
    this.results[this.count++] = drained ? -Errno.EAGAIN : result < 0 ? -errno() : result;
  }

  run(): void {
    this.count = 0;
  }
}
