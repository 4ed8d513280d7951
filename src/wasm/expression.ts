/**
 * Typed WebAssembly expressions: `load16(at, 2).and(0x1fff).eq(0)` is the code that it reads as.
 * An expression is evaluated where it is used, each time it is used. Integers are unsigned unless a name says otherwise.
 */
import { type Code, signed32, signed64, unsigned, type ValueType } from './encoding.js';

export type IntType = 'i32' | 'i64';
export type I32 = Int<'i32'>;
export type I64 = Int<'i64'>;
export type Operand<T extends IntType = 'i32'> = Int<T> | number | bigint;

export interface Expression {
  readonly type: ValueType;
  readonly code: Code;
}

/** How far each i64 opcode lies from its i32 twin. */
const WIDE_ARITHMETIC = 0x12;
const WIDE_COMPARISON = 0x0b;

export class Int<T extends IntType> implements Expression {
  constructor(
    readonly type: T,
    readonly code: Code,
  ) {}

  add(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic(0x6a, other);
  }
  sub(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic(0x6b, other);
  }
  mul(other: Operand<T>): Int<T> {
    return other === 1 ? this : this.arithmetic(0x6c, other);
  }

  rem(other: Operand<T>): Int<T> {
    return this.arithmetic(0x70, other);
  }
  and(other: Operand<T>): Int<T> {
    return this.arithmetic(0x71, other);
  }
  or(other: Operand<T>): Int<T> {
    return this.arithmetic(0x72, other);
  }
  xor(other: Operand<T>): Int<T> {
    return this.arithmetic(0x73, other);
  }
  shl(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic(0x74, other);
  }
  shrSigned(other: Operand<T>): Int<T> {
    return this.arithmetic(0x75, other);
  }
  shr(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic(0x76, other);
  }
  rotl(other: Operand<T>): Int<T> {
    return this.arithmetic(0x77, other);
  }
  rotr(other: Operand<T>): Int<T> {
    return this.arithmetic(0x78, other);
  }
  not(): Int<T> {
    return this.xor(-1);
  }

  trailingZeros(): Int<T> {
    return this.arithmetic(0x68);
  }
  popcount(): Int<T> {
    return this.arithmetic(0x69);
  }

  isZero(): I32 {
    return this.comparison(0x45);
  }
  eq(other: Operand<T>): I32 {
    return this.comparison(0x46, other);
  }
  ne(other: Operand<T>): I32 {
    return this.comparison(0x47, other);
  }
  ltSigned(other: Operand<T>): I32 {
    return this.comparison(0x48, other);
  }
  lt(other: Operand<T>): I32 {
    return this.comparison(0x49, other);
  }
  gtSigned(other: Operand<T>): I32 {
    return this.comparison(0x4a, other);
  }
  gt(other: Operand<T>): I32 {
    return this.comparison(0x4b, other);
  }
  le(other: Operand<T>): I32 {
    return this.comparison(0x4d, other);
  }
  ge(other: Operand<T>): I32 {
    return this.comparison(0x4f, other);
  }

  /** Zero-extends to 64 bits. */
  wide(): I64 {
    return new Int('i64', this.type === 'i64' ? this.code : [this.code, 0xad]);
  }
  /** The low 32 bits. */
  narrow(): I32 {
    return new Int('i32', this.type === 'i32' ? this.code : [this.code, 0xa7]);
  }

  private arithmetic(opcode: number, other?: Operand<T>): Int<T> {
    return new Int(this.type, [this.operands(other), this.type === 'i64' ? opcode + WIDE_ARITHMETIC : opcode]);
  }

  private comparison(opcode: number, other?: Operand<T>): I32 {
    return new Int('i32', [this.operands(other), this.type === 'i64' ? opcode + WIDE_COMPARISON : opcode]);
  }

  private operands(other?: Operand<T>): Code {
    return other === undefined ? this.code : [this.code, int(this.type, other).code];
  }
}

export function int<T extends IntType>(type: T, value: Operand<T>): Int<T> {
  if (value instanceof Int) return value;
  if (type === 'i64') return new Int(type, [0x42, signed64(BigInt.asIntN(64, BigInt(value)))]);
  return new Int(type, [
    0x41,
    signed32(Number.isInteger(value) ? Number(value) | 0 : Number(BigInt.asIntN(32, BigInt(value)))),
  ]);
}

export const i32 = (value: Operand): I32 => int('i32', value);
export const i64 = (value: Operand<'i64'>): I64 => int('i64', value);

/** Chooses without a branch. Both sides are evaluated. */
export function select<T extends IntType>(condition: I32, yes: Int<T>, no: Operand<T>): Int<T> {
  return new Int(yes.type, [yes.code, int(yes.type, no).code, condition.code, 0x1b]);
}

export const min = <T extends IntType>(a: Int<T>, b: Operand<T>): Int<T> => select(a.lt(b), a, b);
export const max = <T extends IntType>(a: Int<T>, b: Operand<T>): Int<T> => select(a.gt(b), a, b);

export const anyOf = (conditions: readonly I32[]): I32 =>
  conditions.length > 0 ? conditions.reduce((any, one) => any.or(one)) : i32(0);
export const isOneOf = (value: I32, constants: readonly number[] = []): I32 => anyOf(constants.map((n) => value.eq(n)));

/** Swaps the bytes of a 16-bit value. */
export const swap16 = (value: I32): I32 => value.shl(8).or(value.shr(8)).and(0xffff);
export const swap32 = (value: I32): I32 => value.and(0x00ff00ff).rotr(8).or(value.and(0xff00ff00).rotl(8));

/** The address and immediates of a memory instruction. Alignment is only a hint, except to atomics. */
export function access(opcode: Code, address: Operand, offset: number, value: Code = [], alignment = 0): Code {
  return [i32(address).code, value, opcode, alignment, unsigned(offset)];
}

/** Loads are little-endian, as the machine is. */
export const load8 = (address: Operand, offset = 0): I32 => new Int('i32', access(0x2d, address, offset));
export const load16 = (address: Operand, offset = 0): I32 => new Int('i32', access(0x2f, address, offset));
export const load32 = (address: Operand, offset = 0): I32 => new Int('i32', access(0x28, address, offset));
export const load64 = (address: Operand, offset = 0): I64 => new Int('i64', access(0x29, address, offset));

/** Loads 1, 2, 4 or 8 bytes into 64 bits. */
export function loadBytes(size: number, address: Operand, offset = 0): I64 {
  const opcode = { 1: 0x31, 2: 0x33, 4: 0x35, 8: 0x29 }[size];
  if (opcode === undefined) throw new RangeError(`no load of ${size} bytes`);
  return new Int('i64', access(opcode, address, offset));
}

export function atomicLoad32(address: Operand, offset = 0): I32 {
  return new Int('i32', access([0xfe, 0x10], address, offset, [], 2));
}

/** These give the value that was there before. */
export const atomicAdd64 = (address: Operand, offset: number, amount: I64): I64 =>
  new Int('i64', access([0xfe, 0x1f], address, offset, amount.code, 3));
export function compareExchange64(address: Operand, offset: number, expected: I64, value: I64): I64 {
  return new Int('i64', access([0xfe, 0x49], address, offset, [expected.code, value.code], 3));
}

/** Splits a length into the fewest accesses of 8, 4, 2 and 1 bytes, as [offset, size]. */
export function chunks(length: number, largest = 8): [offset: number, size: number][] {
  const parts: [number, number][] = [];
  for (let offset = 0, size = largest; offset < length; offset += size) {
    while (offset + size > length) size /= 2;
    parts.push([offset, size]);
  }
  return parts;
}
