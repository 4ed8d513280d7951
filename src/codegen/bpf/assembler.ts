/** eBPF instructions (RFC 9669), with labels. */

export const INSTRUCTION_SIZE = 8;

/** r0 takes results, r1 to r5 arguments, and calls keep r6 to r9. */
export const [R0, R1, R2, R3, R4, R5] = [0, 1, 2, 3, 4, 5];
/** Points to this CPU's frame: see machine.ts. */
export const FRAME = 9;
export const STACK = 10;

const ALU = {
  add: 0x00,
  sub: 0x10,
  mul: 0x20,
  div: 0x30,
  or: 0x40,
  and: 0x50,
  shl: 0x60,
  shr: 0x70,
  rem: 0x90,
  xor: 0xa0,
  move: 0xb0,
  shrSigned: 0xc0,
};
const TESTS = {
  eq: 0x10,
  gt: 0x20,
  ge: 0x30,
  ne: 0x50,
  gtSigned: 0x60,
  geSigned: 0x70,
  lt: 0xa0,
  le: 0xb0,
  ltSigned: 0xc0,
  leSigned: 0xd0,
};
const SIZES: Record<number, number> = { 4: 0x00, 2: 0x08, 1: 0x10, 8: 0x18 };
const Class = { load: 0x61, storeConstant: 0x62, store: 0x63, alu32: 0x04, jump: 0x05, jump32: 0x06, alu64: 0x07 };
const [FROM_REGISTER, WIDE_CONSTANT, TO_BIG_ENDIAN, ATOMIC, CALL, EXIT] = [0x08, 0x18, 0xdc, 0xdb, 0x85, 0x95];
const ATOMICS = { atomicAdd: 0x01, compareExchange: 0xf1 };
/** What a source register means in a wide constant or a call. */
const Pseudo = { map: 1, mapValue: 2, call: 1 };
const FURTHEST_JUMP = 2 ** 15 - 1;

export type AluOperator = keyof typeof ALU;
export type Test = keyof typeof TESTS;
/** A register by its number, or a constant. */
export type Source = number | bigint;

export class TooLargeError extends Error {}

export class Place {
  at = -1;
}

interface Instruction<Callee> {
  code: number;
  to: number;
  from: number;
  offset: number;
  constant: number;
  target?: Place;
  callee?: Callee;
}

/** Code that can be put anywhere, once its calls have been aimed. */
export interface Fragment<Callee> {
  readonly bytes: Buffer;
  readonly calls: readonly { readonly at: number; readonly callee: Callee }[];
  /** Whether it can run on into whatever follows it. */
  readonly fallsThrough: boolean;
}

export const fitsInstruction = (value: bigint, wide: boolean): boolean =>
  !wide || BigInt.asIntN(64, value) === BigInt.asIntN(32, value);
const low = (value: bigint): number => Number(BigInt.asIntN(32, value));

export class Assembler<Callee = unknown> {
  private readonly code: Instruction<Callee>[] = [];

  get length(): number {
    return this.code.length;
  }

  place(place: Place): void {
    place.at = this.code.length;
  }

  /** An operation that is not `wide` clears the upper half. */
  alu(op: AluOperator, to: number, source: Source, wide = true): void {
    const code = ALU[op] | (wide ? Class.alu64 : Class.alu32);
    if (typeof source === 'number') this.add(code | FROM_REGISTER, to, source);
    else this.add(code, to, 0, 0, low(source));
  }

  move(to: number, source: Source): void {
    if (typeof source === 'number' || fitsInstruction(source, true)) this.alu('move', to, source);
    else if (source === BigInt.asUintN(32, source)) this.alu('move', to, source, false);
    else this.wideConstant(to, 0, low(source), low(source >> 32n));
  }

  /** Both of Weir's machines are little-endian, so this swaps the bytes. */
  swap(register: number, bits: number): void {
    this.add(TO_BIG_ENDIAN, register, 0, 0, bits);
  }

  map(to: number, fd: number): void {
    this.wideConstant(to, Pseudo.map, fd, 0);
  }

  /** A pointer into the one value of an array map. */
  mapValue(to: number, fd: number, offset = 0): void {
    this.wideConstant(to, Pseudo.mapValue, fd, offset);
  }

  load(size: number, to: number, pointer: number, offset: number): void {
    this.add(Class.load | SIZES[size], to, pointer, offset);
  }

  store(size: number, pointer: number, offset: number, source: Source): void {
    if (typeof source === 'number') this.add(Class.store | SIZES[size], pointer, source, offset);
    else this.add(Class.storeConstant | SIZES[size], pointer, 0, offset, low(source));
  }

  /** Of 64 bits. An addition leaves the old value in `value`. An exchange takes what it expects in r0, and leaves it there. */
  atomic(op: keyof typeof ATOMICS, pointer: number, offset: number, value: number): void {
    this.add(ATOMIC, pointer, value, offset, ATOMICS[op]);
  }

  jump(target: Place): void {
    this.add(Class.jump, 0).target = target;
  }

  branch(test: Test, register: number, source: Source, target: Place, wide = true): void {
    const code = TESTS[test] | (wide ? Class.jump : Class.jump32);
    const instruction =
      typeof source === 'number'
        ? this.add(code | FROM_REGISTER, register, source)
        : this.add(code, register, 0, 0, low(source));
    instruction.target = target;
  }

  helper(number: number): void {
    this.add(CALL, 0, 0, 0, number);
  }

  call(callee: Callee): void {
    this.add(CALL, 0, Pseudo.call).callee = callee;
  }

  exit(): void {
    this.add(EXIT, 0);
  }

  /** Leaves out what cannot be reached, which the verifier would refuse. A place may lie beyond the end. */
  finish(): Fragment<Callee> {
    const { code } = this;
    const reached = this.reachable();
    const isKept = (n: number): boolean =>
      reached[n] === 1 && !(code[n].code === Class.jump && code[n].target?.at === n + 1);
    const moved = [0];
    for (let n = 0; n < code.length; n++) moved.push(moved[n] + Number(isKept(n)));
    const size = moved[code.length];
    const [bytes, calls] = [Buffer.alloc(size * INSTRUCTION_SIZE), [] as { at: number; callee: Callee }[]];
    for (const [n, { code: opcode, to, from, offset, constant, target, callee }] of code.entries()) {
      if (!isKept(n)) continue;
      const at = moved[n] * INSTRUCTION_SIZE;
      const distance = target ? (moved[target.at] ?? size + target.at - code.length) - moved[n] - 1 : offset;
      if (Math.abs(distance) > FURTHEST_JUMP) throw new TooLargeError('its code is too long for a jump');
      bytes[at] = opcode;
      bytes[at + 1] = to | (from << 4);
      bytes.writeInt16LE(distance, at + 2);
      bytes.writeInt32LE(constant, at + 4);
      if (callee) calls.push({ at: moved[n], callee });
    }
    return { bytes, calls, fallsThrough: reached[code.length] === 1 };
  }

  private reachable(): Uint8Array {
    const reached = new Uint8Array(this.code.length + 1);
    for (const starts = [0]; starts.length > 0; ) {
      for (let n = starts.pop() as number; reached[n] === 0; n++) {
        reached[n] = 1;
        const { code, target } = this.code[n] ?? { code: EXIT };
        if (target) starts.push(target.at);
        if (code === EXIT || code === Class.jump) break;
      }
    }
    return reached;
  }

  private wideConstant(to: number, kind: number, first: number, second: number): void {
    this.add(WIDE_CONSTANT, to, kind, 0, first);
    this.add(0, 0, 0, 0, second);
  }

  private add(code: number, to: number, from = 0, offset = 0, constant = 0): Instruction<Callee> {
    const instruction = { code, to, from, offset, constant, target: undefined, callee: undefined };
    this.code.push(instruction);
    return instruction;
  }
}
