/** Typed expressions of the intermediate form: `load16(at, 2).and(0x1fff).eq(0)` is the code that it reads as. */
import type { Arithmetic, Bitwise, Comparison, IntType, Node } from './form.js';

export type I32 = Int<'i32'>;
export type I64 = Int<'i64'>;
export type Operand<T extends IntType = 'i32'> = Int<T> | number | bigint;

const NONE: readonly Node[] = [];

export class Int<T extends IntType> {
  readonly type: T;

  constructor(readonly node: Node) {
    this.type = node.type as T;
  }

  add(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic('add', other);
  }
  sub(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic('sub', other);
  }
  mul(other: Operand<T>): Int<T> {
    return other === 1 ? this : this.arithmetic('mul', other);
  }
  div(other: Operand<T>): Int<T> {
    return this.arithmetic('div', other);
  }
  rem(other: Operand<T>): Int<T> {
    return this.arithmetic('rem', other);
  }
  and(other: Operand<T>): Int<T> {
    return this.arithmetic('and', other);
  }
  or(other: Operand<T>): Int<T> {
    return this.arithmetic('or', other);
  }
  xor(other: Operand<T>): Int<T> {
    return this.arithmetic('xor', other);
  }
  shl(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic('shl', other);
  }
  shrSigned(other: Operand<T>): Int<T> {
    return this.arithmetic('shrSigned', other);
  }
  shr(other: Operand<T>): Int<T> {
    return other === 0 ? this : this.arithmetic('shr', other);
  }
  rotl(other: Operand<T>): Int<T> {
    return this.arithmetic('rotl', other);
  }
  rotr(other: Operand<T>): Int<T> {
    return this.arithmetic('rotr', other);
  }
  not(): Int<T> {
    return this.xor(-1);
  }

  trailingZeros(): Int<T> {
    return this.arithmetic('trailingZeros');
  }
  popcount(): Int<T> {
    return this.arithmetic('popcount');
  }

  isZero(): I32 {
    return this.comparison('isZero');
  }
  eq(other: Operand<T>): I32 {
    return this.comparison('eq', other);
  }
  ne(other: Operand<T>): I32 {
    return this.comparison('ne', other);
  }
  ltSigned(other: Operand<T>): I32 {
    return this.comparison('ltSigned', other);
  }
  lt(other: Operand<T>): I32 {
    return this.comparison('lt', other);
  }
  gtSigned(other: Operand<T>): I32 {
    return this.comparison('gtSigned', other);
  }
  gt(other: Operand<T>): I32 {
    return this.comparison('gt', other);
  }
  le(other: Operand<T>): I32 {
    return this.comparison('le', other);
  }
  ge(other: Operand<T>): I32 {
    return this.comparison('ge', other);
  }

  /** Zero-extends to 64 bits. */
  wide(): I64 {
    return new Int(this.type === 'i64' ? this.node : { op: 'wide', type: 'i64', operands: [this.node] });
  }
  /** The low 32 bits. */
  narrow(): I32 {
    return new Int(this.type === 'i32' ? this.node : { op: 'narrow', type: 'i32', operands: [this.node] });
  }

  private arithmetic(op: Arithmetic | Bitwise, other?: Operand<T>): Int<T> {
    return new Int({ op, type: this.type, operands: this.operands(other) });
  }

  private comparison(op: Comparison | 'isZero', other?: Operand<T>): I32 {
    return new Int({ op, type: 'i32', operands: this.operands(other) });
  }

  private operands(other?: Operand<T>): Node[] {
    return other === undefined ? [this.node] : [this.node, int(this.type, other).node];
  }
}

export function int<T extends IntType>(type: T, value: Operand<T>): Int<T> {
  return value instanceof Int ? value : new Int({ op: 'constant', type, operands: NONE, value });
}

export const variable = (type: Node['type'], index: number): Node => ({ op: 'variable', type, operands: NONE, index });

export const i32 = (value: Operand): I32 => int('i32', value);
export const i64 = (value: Operand<'i64'>): I64 => int('i64', value);

/** Chooses without a branch. Both sides are evaluated. */
export function select<T extends IntType>(condition: I32, yes: Int<T>, no: Operand<T>): Int<T> {
  return new Int({ op: 'select', type: yes.type, operands: [yes.node, int(yes.type, no).node, condition.node] });
}

export const min = <T extends IntType>(a: Int<T>, b: Operand<T>): Int<T> => select(a.lt(b), a, b);
export const max = <T extends IntType>(a: Int<T>, b: Operand<T>): Int<T> => select(a.gt(b), a, b);

export const anyOf = (conditions: readonly I32[]): I32 =>
  conditions.length > 0 ? conditions.reduce((any, one) => any.or(one)) : i32(0);
export const isOneOf = (value: I32, constants: readonly number[] = []): I32 => anyOf(constants.map((n) => value.eq(n)));

/** Swaps the bytes of a 16-bit value. */
export const swap16 = (value: I32): I32 => new Int({ op: 'swap16', type: 'i32', operands: [value.node] });
export const swap32 = (value: I32): I32 => new Int({ op: 'swap32', type: 'i32', operands: [value.node] });

function access<T extends IntType>(
  op: Extract<Node, { offset: number }>['op'],
  type: T,
  size: number,
  address: Operand,
  offset: number,
  ...values: I64[]
): Int<T> {
  return new Int({ op, type, operands: [i32(address).node, ...values.map(({ node }) => node)], size, offset });
}

export const load8 = (address: Operand, offset = 0): I32 => access('load', 'i32', 1, address, offset);
export const load16 = (address: Operand, offset = 0): I32 => access('load', 'i32', 2, address, offset);
export const load32 = (address: Operand, offset = 0): I32 => access('load', 'i32', 4, address, offset);
export const load64 = (address: Operand, offset = 0): I64 => access('load', 'i64', 8, address, offset);

/** Loads 1, 2, 4 or 8 bytes into 64 bits. */
export function loadBytes(size: number, address: Operand, offset = 0): I64 {
  if (![1, 2, 4, 8].includes(size)) throw new RangeError(`no load of ${size} bytes`);
  return access('load', 'i64', size, address, offset);
}

export const atomicLoad32 = (address: Operand, offset = 0): I32 => access('atomicLoad', 'i32', 4, address, offset);

/** These give the value that was there before. */
export const atomicAdd64 = (address: Operand, offset: number, amount: I64): I64 =>
  access('atomicAdd', 'i64', 8, address, offset, amount);
export const compareExchange64 = (address: Operand, offset: number, expected: I64, value: I64): I64 =>
  access('compareExchange', 'i64', 8, address, offset, expected, value);

/** Splits a length into the fewest accesses of 8, 4, 2 and 1 bytes, as [offset, size]. */
export function chunks(length: number, largest = 8): [offset: number, size: number][] {
  const parts: [number, number][] = [];
  for (let offset = 0, size = largest; offset < length; offset += size) {
    while (offset + size > length) size /= 2;
    parts.push([offset, size]);
  }
  return parts;
}
