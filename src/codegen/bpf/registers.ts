/**
 * Keeps temporaries in registers along straight runs of code. Each also has a _home_ in the frame, where it goes when ways meet.
 *
 * The verifier follows every way through a program, and stops only where it has seen the same registers and stack before. It knows
 * nothing of what a map holds. So with the temporaries at home all ways that meet look alike, and its work grows with the length of the
 * code and not with the number of ways.
 */
import { type Assembler, FRAME, fitsInstruction, R0, R5, TooLargeError } from './assembler.js';
import type { Edge, Input } from './linear.js';

/** r0 is for passing values. The kept ones come first. */
const USABLE = [6, 7, 8, 5, 4, 3, 2, 1];

/** A checked pointer to where a temporary plus `offset` leads. */
export interface Pointer {
  readonly offset: bigint;
}

interface Content {
  readonly temporary: number;
  /** Whether its home lacks it. */
  readonly isDirty?: boolean;
  readonly pointer?: Pointer;
}

export type Contents = readonly (Content | undefined)[];

export class Registers {
  /** By register. */
  contents: (Content | undefined)[] = [];
  /** Those that the operation in hand uses. */
  private readonly busy = new Set<number>();
  private readonly homes = new Map<number, number>();

  constructor(
    private readonly assembler: Assembler,
    private readonly firstHome: number,
    private readonly lastHome: number,
    /** How many operations away a temporary's next use is. */
    private readonly distanceTo: (temporary: number, asPointer: boolean) => number,
  ) {}

  get homesEnd(): number {
    return this.firstHome + this.homes.size * 8;
  }

  holding(temporary: number): number {
    return this.contents.findIndex((content) => content?.temporary === temporary && !content.pointer);
  }

  /** A register with a pointer that suits, or -1. */
  pointerTo(temporary: number, suits: (pointer: Pointer) => boolean): number {
    const register = this.contents.findIndex(
      (content) => content?.temporary === temporary && content.pointer && suits(content.pointer),
    );
    return register < 0 ? register : this.use(register);
  }

  /** A register that holds an input, and must not be changed. */
  read(input: Input): number {
    const held = typeof input === 'number' ? this.holding(input) : -1;
    if (held >= 0) return this.use(held);
    const register = this.take();
    this.copy(register, input);
    if (typeof input === 'number') this.contents[register] = { temporary: input };
    return register;
  }

  /** The same, unless an instruction can hold it. */
  source(input: Input, wide: boolean): number | bigint {
    return typeof input === 'bigint' && fitsInstruction(input, wide) ? input : this.read(input);
  }

  /** A register with a copy of an input, or with the input itself if this `isLastUse`. */
  takeWith(input: Input, isLastUse: boolean): number {
    const held = typeof input === 'number' ? this.holding(input) : -1;
    if (held >= 0 && isLastUse) return this.use(held);
    if (held >= 0) this.use(held);
    const register = this.take();
    this.copy(register, input);
    return register;
  }

  /** An empty register. */
  take(): number {
    const distance = (register: number): number => {
      const content = this.contents[register];
      return content ? this.distanceTo(content.temporary, Boolean(content.pointer)) : Number.POSITIVE_INFINITY;
    };
    const candidates = USABLE.filter((register) => !this.busy.has(register));
    const register =
      candidates.find((each) => !this.contents[each]) ??
      candidates.reduce((best, each) => (distance(each) > distance(best) ? each : best));
    this.evict(register);
    return this.use(register);
  }

  define(register: number, temporary: number, pointer?: Pointer): void {
    this.contents[register] = { temporary, isDirty: !pointer, pointer };
  }

  copy(register: number, input: Input, contents: Contents = this.contents): void {
    const held = contents.findIndex((content) => content?.temporary === input && !content.pointer);
    if (typeof input === 'bigint') this.assembler.move(register, input);
    else if (held < 0) this.assembler.load(8, register, FRAME, this.homeOf(input));
    else if (held !== register) this.assembler.move(register, held);
  }

  /** Puts the inputs of a call in consecutive registers, and gives up those that it will not keep. */
  passArguments(first: number, inputs: readonly Input[]): void {
    for (let register = 1; register <= R5; register++) this.evict(register);
    for (const [n, input] of inputs.entries()) this.copy(first + n, input);
  }

  /** Ends an operation. */
  release(dying: readonly number[]): void {
    this.busy.clear();
    for (const [register, content] of this.contents.entries())
      if (content && dying.includes(content.temporary)) this.contents[register] = undefined;
  }

  isReadyFor({ moves }: Edge, live: ReadonlySet<number>): boolean {
    return (
      !moves.some(({ to }) => live.has(to)) &&
      !this.contents.some((content) => content?.isDirty && live.has(content.temporary))
    );
  }

  /** Takes home what is `live` at the end of an edge. */
  cross({ moves }: Edge, live: ReadonlySet<number>, contents: Contents): void {
    const { assembler } = this;
    for (const [register, content] of contents.entries())
      if (content?.isDirty && live.has(content.temporary))
        assembler.store(8, FRAME, this.homeOf(content.temporary), register);
    for (const { to, from } of moves.filter((move) => live.has(move.to))) {
      const held = contents.findIndex((content) => content?.temporary === from.base && !content.pointer);
      const isDirect = from.base ? held >= 0 && !from.offset : fitsInstruction(from.offset, true);
      if (!isDirect) this.copy(R0, from.base || from.offset, contents);
      if (from.base && from.offset) assembler.alu('add', R0, from.offset, false);
      assembler.store(8, FRAME, this.homeOf(to), !isDirect ? R0 : from.base ? held : from.offset);
    }
  }

  private evict(register: number): void {
    const content = this.contents[register];
    if (content?.isDirty) this.assembler.store(8, FRAME, this.homeOf(content.temporary), register);
    this.contents[register] = undefined;
  }

  private use(register: number): number {
    this.busy.add(register);
    return register;
  }

  private homeOf(temporary: number): number {
    if (!this.homes.has(temporary)) this.homes.set(temporary, this.homesEnd);
    if (this.homesEnd > this.lastHome) throw new TooLargeError('its code has too many variables');
    return this.homes.get(temporary) as number;
  }
}
