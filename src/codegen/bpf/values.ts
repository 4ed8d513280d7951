/** Makes the operations that work values out. It folds constants, and does not repeat what it has just done. */
import type { Comparison } from '../form.js';
import type { AluOperator } from './assembler.js';
import type { Input, Operation, Sum } from './linear.js';
import { isInFrame, type Machine } from './machine.js';

const widthOf = (wide: boolean): number => (wide ? 64 : 32);
export const constant = (offset: bigint): Sum => ({ base: 0, offset });
export const sumOf = (input: Input): Sum => (typeof input === 'bigint' ? constant(input) : { base: input, offset: 0n });
export const isSame = (a: Sum, b: Sum): boolean => a.base === b.base && a.offset === b.offset;

const FOLDS: Record<AluOperator, (a: bigint, b: bigint, width: number) => bigint> = {
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => (b ? a / b : 0n),
  rem: (a, b) => (b ? a % b : a),
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
  shl: (a, b) => a << b,
  shr: (a, b) => a >> b,
  shrSigned: (a, b, width) => BigInt.asIntN(width, a) >> b,
  move: (a) => a,
};
const COMMUTATIVE = new Set<AluOperator>(['add', 'mul', 'and', 'or', 'xor']);

export class Values {
  readonly operations: Operation[] = [];
  /** What has been worked out since the last place where ways met. */
  known = new Map<string, number>();
  /** By temporary, how many of its low bits can be set. */
  private readonly bits = [0];
  /** Pairs of which the second is an address in the frame if the first is. 0 stands for one that certainly is. */
  private readonly heirs: [number, number][] = [];

  constructor(private readonly machine: Machine) {}

  temporary(bits: number): number {
    return this.bits.push(bits) - 1;
  }

  bitsOf(input: Input): number {
    return typeof input === 'number' ? this.bits[input] : input === 0n ? 0 : input.toString(2).length;
  }

  /** Notes that a temporary may be an address near another value. */
  inherit(heir: Input, { base, offset }: Sum): void {
    if (typeof heir === 'bigint') return;
    if (isInFrame(this.machine, offset)) this.heirs.push([0, heir]);
    else if (base) this.heirs.push([base, heir]);
  }

  addressesInFrame(): Set<number> {
    const found = new Set([0]);
    for (let size = 0; size < found.size; ) {
      size = found.size;
      for (const [from, to] of this.heirs) if (found.has(from)) found.add(to);
    }
    return found;
  }

  input(sum: Sum): Input {
    if (!sum.base || !sum.offset) return sum.base || sum.offset;
    const result = this.alu('add', sum.base, sum.offset);
    this.inherit(result, sum);
    return result;
  }

  /** Constants stay apart, where an access can take them as its offset. */
  add32(op: 'add' | 'sub', a: Sum, b: Sum): Sum {
    const offset = BigInt.asUintN(32, FOLDS[op](a.offset, b.offset, 32));
    if (!b.base || (op === 'add' && !a.base)) return { base: a.base || b.base, offset };
    if (op === 'sub' && a.base === b.base) return constant(offset);
    const base = this.alu(op, a.base || 0n, b.base) as number;
    for (const term of op === 'add' ? [a, b] : [a]) this.inherit(base, { base: term.base, offset: 0n });
    return { base, offset };
  }

  alu(op: AluOperator, a: Input, given: Input, wide = false): Input {
    const width = widthOf(wide);
    const b = typeof given === 'bigint' && op.startsWith('sh') ? given % BigInt(width) : given;
    if (typeof a === 'bigint' && typeof b === 'bigint') return BigInt.asUintN(width, FOLDS[op](a, b, width));
    if (typeof a === 'bigint' && COMMUTATIVE.has(op)) return this.alu(op, b, a, wide);
    if (typeof b === 'bigint') {
      const used = 2n ** BigInt(this.bitsOf(a)) - 1n;
      if (op === 'and' && (b & used) === used) return a;
      if (b === 0n && !['div', 'rem', 'move'].includes(op)) return op === 'and' || op === 'mul' ? 0n : a;
      if (op === 'mul' && (b & (b - 1n)) === 0n) return this.alu('shl', a, BigInt(this.bitsOf(b) - 1), wide);
    }
    const bits = Math.min(width, this.resultBits(op, a, b));
    return this.once(`${op} ${wide} ${a} ${typeof a} ${b} ${typeof b}`, bits, (to) => ({
      op,
      wide,
      to,
      inputs: [a, b],
    }));
  }

  narrow(a: Input): Input {
    return this.bitsOf(a) <= 32 ? a : this.alu('move', a, 0n);
  }

  swap(bits: number, a: Input): Input {
    if (typeof a === 'number')
      return this.once(`swap ${bits} ${a}`, bits, (to) => ({ op: 'swap', bits, to, inputs: [a] }));
    const bytes = Buffer.alloc(4);
    bytes.writeUInt32LE(Number(a));
    return BigInt(bytes.readUIntBE(0, bits / 8));
  }

  rotateLeft(a: Input, count: Input, wide: boolean): Input {
    const back = this.alu('sub', BigInt(widthOf(wide)), count);
    return this.alu('or', this.alu('shl', a, count, wide), this.alu('shr', a, back, wide), wide);
  }

  popcount(a: Input, wide: boolean): Input {
    const every = (byte: bigint): bigint => BigInt.asUintN(widthOf(wide), byte * 0x0101010101010101n);
    const sums = [0x55n, 0x33n, 0x0fn].reduce((value, mask, n) => {
      const [low, high] = [value, this.alu('shr', value, 1n << BigInt(n), wide)].map((half) =>
        this.alu('and', half, every(mask), wide),
      );
      return this.alu('add', low, high, wide);
    }, a);
    return this.alu('shr', this.alu('mul', sums, every(1n), wide), BigInt(widthOf(wide) - 8), wide);
  }

  /** 1 or 0, without a branch, which the verifier would follow both ways. */
  compare(op: Comparison, a: Input, b: Input, wide: boolean): Input {
    const alu = (operator: AluOperator, x: Input, y: Input): Input => this.alu(operator, x, y, true);
    const not = (x: Input): Input => alu('xor', x, 2n ** 64n - 1n);
    const isShort = Math.max(this.bitsOf(a), this.bitsOf(b)) < 64;
    switch (op) {
      case 'ne': {
        const difference = this.alu('xor', a, b, wide);
        if (this.bitsOf(difference) <= 1) return difference;
        const negative = alu('sub', 0n, difference);
        return alu('shr', isShort ? negative : alu('or', negative, difference), 63n);
      }
      case 'lt': {
        const borrowed = alu('sub', a, b);
        return alu(
          'shr',
          isShort ? borrowed : alu('or', alu('and', not(a), b), alu('and', alu('or', not(a), b), borrowed)),
          63n,
        );
      }
      case 'ltSigned': {
        const [x, y] = [a, b].map((each) => this.alu('xor', each, 1n << BigInt(widthOf(wide) - 1), wide));
        return this.compare('lt', x, y, wide);
      }
      case 'gt':
      case 'gtSigned':
        return this.compare(op === 'gt' ? 'lt' : 'ltSigned', b, a, wide);
      default:
        return this.alu('xor', this.compare(({ eq: 'ne', le: 'gt', ge: 'lt' } as const)[op], a, b, wide), 1n);
    }
  }

  select(condition: Input, yes: Sum, no: Sum, wide: boolean): Sum {
    if (typeof condition === 'bigint') return condition ? yes : no;
    const [a, b] = [this.input(yes), this.input(no)];
    const difference = this.alu('mul', this.alu('xor', a, b, wide), this.compare('ne', condition, 0n, false), wide);
    const result = this.alu('xor', b, difference, wide);
    for (const side of [yes, no]) this.inherit(result, side);
    return sumOf(result);
  }

  private resultBits(op: AluOperator, a: Input, b: Input): number {
    const [x, y] = [this.bitsOf(a), this.bitsOf(b)];
    if (op === 'and') return Math.min(x, y);
    if (op === 'or' || op === 'xor' || op === 'add') return Math.max(x, y) + Number(op === 'add');
    if (op === 'mul') return x + y;
    if (typeof b === 'bigint' && (op === 'shl' || op === 'shr')) return Math.max(1, x + Number(op === 'shl' ? b : -b));
    return op === 'shr' ? x : 64;
  }

  private once(key: string, bits: number, make: (to: number) => Operation): number {
    let result = this.known.get(key);
    if (result === undefined) {
      result = this.temporary(bits);
      this.operations.push(make(result));
      this.known.set(key, result);
    }
    return result;
  }
}
