import { type Code, unsigned } from './encoding.js';
import { access, type Expression, type I32, Int, type Operand } from './expression.js';

export const simd = (opcode: number): Code => [0xfd, unsigned(opcode)];

/** A 128-bit SIMD expression. The number in a method's name is the width of a lane. */
export class V128 implements Expression {
  readonly type = 'v128';

  constructor(readonly code: Code) {}

  and(other: V128): V128 {
    return this.binary(0x4e, other);
  }
  or(other: V128): V128 {
    return this.binary(0x50, other);
  }
  xor(other: V128): V128 {
    return this.binary(0x51, other);
  }
  eq16(other: V128): V128 {
    return this.binary(0x2d, other);
  }
  max32(other: V128): V128 {
    return this.binary(0xb9, other);
  }

  add32(other: V128): V128 {
    return this.binary(0xae, other);
  }

  /** Each two unsigned 16-bit lanes as one of 32 bits. */
  sumPairs16(): V128 {
    return new V128([this.code, simd(0x7f)]);
  }

  lane32(lane: number): I32 {
    return new Int('i32', [this.code, simd(0x1b), lane]);
  }

  sub16(other: V128): V128 {
    return this.binary(0x91, other);
  }
  /** Unsigned, and stops at zero. */
  subSaturating16(other: V128): V128 {
    return this.binary(0x93, other);
  }

  anyBit(): I32 {
    return new Int('i32', [this.code, simd(0x53)]);
  }
  /** One bit for each byte: its highest. */
  bitmask8(): I32 {
    return new Int('i32', [this.code, simd(0x64)]);
  }

  swapBytes16(): V128 {
    const order = Array.from({ length: 16 }, (_, byte) => byte ^ 1);
    return new V128([this.code, this.code, simd(0x0d), order]);
  }

  private binary(opcode: number, other: V128): V128 {
    return new V128([this.code, other.code, simd(opcode)]);
  }
}

export const load128 = (address: Operand, offset = 0): V128 => new V128(access(simd(0x00), address, offset));
export const splat16 = (value: I32): V128 => new V128([value.code, simd(0x10)]);
export const splat32 = (value: I32): V128 => new V128([value.code, simd(0x11)]);
