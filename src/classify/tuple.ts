/**
 * One hash table of a `TupleSpace`: the rules that all fix the bits of one mask, hashed by those bits.
 *
 * A cell holds whole copies of its rules' conditions, best rule first, so a lookup reads adjacent memory and stops at
 * its first match. A cell is never changed: a new one replaces it.
 */
import type { Arena } from '../memory/arena.js';
import { bytes, layout } from '../memory/layout.js';
import { type ClassifierContext, compareRanks, lowerBound, resetBound } from './classifier.js';

export const TupleRecord = layout({ serial: 'f64', priority: 'u32', cells: 'u32', mask: bytes(0, 16) });

export const Cells = layout({ shift: 'u32', cells: bytes(0, 4) });

/**
 * After the head come three vectors for each 16 bytes of key: a mask, a low value and a span, in 16-bit lanes of the
 * machine's byte order. A key matches if in every lane (key & mask) - low <= span. A cell ends with a rule of 0.
 */
export const Entry = layout({ serial: 'f64', priority: 'u32', rule: 'u32', lanes: bytes(0, 16) });

export const entrySize = (keySize: number): number => Entry.SIZE + 3 * keySize;

export function writeLane({ u16 }: Arena, entry: number, lane: number, mask: number, low: number, high: number): void {
  const at = ((entry + Entry.lanes.offset) >>> 1) + (lane >> 3) * 24 + (lane & 7);
  [u16[at], u16[at + 8], u16[at + 16]] = [mask, low, high - low];
}

export class Tuple {
  readonly record: number;
  count = 0;
  private readonly arena: Arena;
  private readonly stride: number;
  private cells = 0;
  private size = 0;
  private occupied = 0;

  /** `keyOf` gives the address of any key that a rule matches. */
  constructor(
    private readonly context: ClassifierContext,
    readonly mask: Uint16Array,
    private readonly keyOf: (rule: number) => number,
  ) {
    this.arena = context.heap.arena;
    this.stride = entrySize(mask.byteLength);
    this.record = context.heap.allocate(TupleRecord.SIZE + mask.byteLength);
    resetBound(this.arena, this.record);
    const view = new DataView(this.arena.buffer, this.record + TupleRecord.mask.offset);
    for (const [lane, bits] of mask.entries()) view.setUint16(lane * 2, bits);
    this.resize(8);
  }

  /** The addresses of the entries in the cell that the rule belongs to. */
  neighbours(rule: number): number[] {
    return this.entries(this.arena.u32[this.cellOf(rule)]);
  }

  /** The addresses of all its entries. */
  get all(): number[] {
    return this.cellsIn(this.cells, this.size).flatMap((cell) => this.entries(cell));
  }

  /** Whether the tuple cannot tell two rules apart. */
  collide(a: number, b: number): boolean {
    return this.hashOf(a) === this.hashOf(b);
  }

  /** Takes out the entry of the rule `gone` and puts in a copy of `entry`, in one step. Either may be 0. */
  update(gone: number, entry: number): void {
    const { arena } = this;
    if (entry && this.occupied * 4 > this.size) this.resize(this.size * 2);
    const cell = this.cellOf(gone || arena.get32(entry, Entry.rule));
    const old = arena.u32[cell];
    const entries = this.entries(old).filter((other) => arena.get32(other, Entry.rule) !== gone);
    if (entry) entries.push(entry);
    const fresh = this.buildCell(entries, !entry);
    if (entry) lowerBound(arena, this.record, entry);
    Atomics.store(arena.u32, cell, fresh);
    if (old) this.context.reclaimer.retire(old);
    this.occupied += Math.sign(fresh) - Math.sign(old);
    this.count += Math.sign(entry) - Math.sign(gone);
  }

  dispose(): void {
    this.retireCells(this.cells, this.size);
    this.context.reclaimer.retire(this.record);
  }

  private hashOf(rule: number): number {
    return this.context.hash(this.keyOf(rule), this.record + TupleRecord.mask.offset, this.mask.byteLength);
  }

  /** An index in `u32`. */
  private cellOf(rule: number): number {
    return ((this.cells + Cells.cells.offset) >>> 2) + (this.hashOf(rule) >>> (Math.clz32(this.size) + 1));
  }

  private entries(cell: number): number[] {
    const entries: number[] = [];
    for (let entry = cell; entry && this.arena.get32(entry, Entry.rule); entry += this.stride) entries.push(entry);
    return entries;
  }

  private buildCell(entries: number[], isRemoval = false): number {
    if (entries.length === 0) return 0;
    const { arena, stride } = this;
    const [{ heap }, size] = [this.context, entries.length * stride + Entry.SIZE];
    if (!isRemoval) heap.admit(size);
    const cell = heap.allocate(size, isRemoval);
    entries.sort((a, b) => compareRanks(arena, a, b));
    for (const [n, entry] of entries.entries()) arena.copyWords(cell + n * stride, entry, stride);
    return cell;
  }

  private cellsIn(cells: number, size: number): number[] {
    const first = (cells + Cells.cells.offset) >>> 2;
    return [...this.arena.u32.subarray(first, first + size).filter((cell) => cell !== 0)];
  }

  private retireCells(cells: number, size: number): void {
    for (const block of [...this.cellsIn(cells, size), cells]) this.context.reclaimer.retire(block);
  }

  private resize(size: number): void {
    const { arena } = this;
    const shift = Math.clz32(size) + 1;
    const sorted = new Map<number, number[]>();
    for (const entry of this.all) {
      const number = this.hashOf(arena.get32(entry, Entry.rule)) >>> shift;
      if (!sorted.get(number)?.push(entry)) sorted.set(number, [entry]);
    }
    const cells = this.context.heap.allocate(Cells.SIZE + size * 4);
    arena.set32(cells, Cells.shift, shift);
    try {
      for (const [number, entries] of sorted)
        arena.u32[((cells + Cells.cells.offset) >>> 2) + number] = this.buildCell(entries);
    } catch (error) {
      this.retireCells(cells, size);
      throw error;
    }
    arena.publish(this.record, TupleRecord.cells, cells);
    if (this.cells) this.retireCells(this.cells, this.size);
    [this.cells, this.size, this.occupied] = [cells, size, sorted.size];
  }
}
