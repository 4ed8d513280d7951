import type { Member } from './layout.js';

const WASM_PAGE = 65536;
const MAX_ARENA_SIZE = 2 ** 32;
/** x86 lets no store pass an earlier load or store. */
export const STORES_KEEP_ORDER = process.arch === 'x64';
const MIN_ARENA_SIZE = 2 ** 28;

const NEVER_CHANGES = new Int32Array(new SharedArrayBuffer(4));

/** Blocks this thread. */
export const nap = (milliseconds: number): void => void Atomics.wait(NEVER_CHANGES, 0, 0, milliseconds);

/** One thread's view of the memory that all threads share. An address is an unsigned offset into it, and 0 is null. */
export class Arena {
  readonly buffer: SharedArrayBuffer;
  readonly u8: Uint8Array;
  readonly u16: Uint16Array;
  readonly u32: Uint32Array;
  readonly i32: Int32Array;
  readonly u64: BigUint64Array;
  readonly f64: Float64Array;

  constructor(readonly memory: WebAssembly.Memory) {
    this.buffer = memory.buffer as unknown as SharedArrayBuffer;
    this.u8 = new Uint8Array(this.buffer);
    this.u16 = new Uint16Array(this.buffer);
    this.u32 = new Uint32Array(this.buffer);
    this.i32 = new Int32Array(this.buffer);
    this.u64 = new BigUint64Array(this.buffer);
    this.f64 = new Float64Array(this.buffer);
  }

  /** Untouched pages cost nothing, but a small machine may refuse to promise them: then the arena is smaller. */
  static reserve(size = MAX_ARENA_SIZE): Arena {
    const pages = Math.ceil(size / WASM_PAGE);
    try {
      return new Arena(new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true }));
    } catch (error) {
      if (size <= MIN_ARENA_SIZE) throw error;
      return Arena.reserve(size / 2);
    }
  }

  get size(): number {
    return this.buffer.byteLength;
  }

  get8(record: number, member: Member<'u8'>): number {
    return this.u8[record + member.offset];
  }

  set8(record: number, member: Member<'u8'>, value: number): void {
    this.u8[record + member.offset] = value;
  }

  get16(record: number, member: Member<'u16'>): number {
    return this.u16[(record + member.offset) >>> 1];
  }

  set16(record: number, member: Member<'u16'>, value: number): void {
    this.u16[(record + member.offset) >>> 1] = value;
  }

  get32(record: number, member: Member<'u32'>): number {
    return this.u32[(record + member.offset) >>> 2];
  }

  set32(record: number, member: Member<'u32'>, value: number): void {
    this.u32[(record + member.offset) >>> 2] = value;
  }

  get64(record: number, member: Member<'u64'>): bigint {
    return this.u64[(record + member.offset) >>> 3];
  }

  set64(record: number, member: Member<'u64'>, value: bigint): void {
    this.u64[(record + member.offset) >>> 3] = value;
  }

  getFloat(record: number, member: Member<'f64'>): number {
    return this.f64[(record + member.offset) >>> 3];
  }

  setFloat(record: number, member: Member<'f64'>, value: number): void {
    this.f64[(record + member.offset) >>> 3] = value;
  }

  /** Reads a word that another thread sets with `publish`, and with it everything that was written before. */
  acquire(record: number, member: Member<'u32'>): number {
    return Atomics.load(this.u32, (record + member.offset) >>> 2);
  }

  publish(record: number, member: Member<'u32'>, value: number): void {
    Atomics.store(this.u32, (record + member.offset) >>> 2, value);
  }

  /**
   * Sets `u32[index]`, after everything that was written before. x86 keeps stores in order by itself, and there an
   * atomic one would wait for every cache miss that is still on its way.
   */
  release(index: number, value: number): void {
    if (STORES_KEEP_ORDER) this.u32[index] = value;
    else Atomics.store(this.u32, index, value);
  }

  /** The index of a word in `i32`, for the other atomic operations. */
  word(record: number, member: Member<'u32'>): number {
    return (record + member.offset) >>> 2;
  }

  bytes(address: number, length: number): Uint8Array {
    return this.u8.subarray(address, address + length);
  }

  /** Copies whole 32-bit words. For a few dozen bytes this loop beats `copyWithin`. */
  copyWords(target: number, source: number, size: number): void {
    const { i32 } = this;
    const to = target >>> 2;
    const from = source >>> 2;
    for (let n = 0; n < size >>> 2; n++) i32[to + n] = i32[from + n];
  }

  sameWords(a: number, b: number, size: number): boolean {
    const { i32 } = this;
    for (let n = 0; n < size >>> 2; n++) if (i32[(a >>> 2) + n] !== i32[(b >>> 2) + n]) return false;
    return true;
  }
}
