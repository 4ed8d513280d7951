import { type Code, sized, TYPE_CODES, unsigned, type ValueType, vector } from './encoding.js';
import {
  access,
  chunks,
  type Expression,
  type I32,
  Int,
  type IntType,
  i32,
  int,
  loadBytes,
  type Operand,
} from './expression.js';
import { load128, simd, V128 } from './vector.js';

/** An integer variable. */
export class Local<T extends IntType = 'i32'> extends Int<T> {
  constructor(
    type: T,
    private readonly index: number,
    private readonly owner: FunctionBuilder,
  ) {
    super(type, [0x20, unsigned(index)]);
  }

  set(value: Operand<T>): void {
    this.owner.emit(int(this.type, value).code, 0x21, unsigned(this.index));
  }

  increase(amount: Operand<T>): void {
    this.set(this.add(amount));
  }
}

/** A place to branch to: the end of a block, or the start of a loop. */
export interface Label {
  go(): void;
  goIf(condition: I32): void;
}

/** A function that others can call. Every parameter is an i32, and so is the result if there is one. */
export interface Callee {
  /** Its index. That of a module's own function is filled in last, because imports come before it. */
  readonly index: Code;
}

export type Body = (f: FunctionBuilder, ...parameters: Local[]) => Operand | undefined | void;

interface Routine {
  readonly parameterNames: readonly string[];
  readonly body: Body;
}

/** Every subroutine, by the name under which modules import it. */
export const ROUTINES = new Map<string, Routine>();

/** Collects the statements of one function, in the order in which its methods are called. */
export class FunctionBuilder {
  /** Parameters first. */
  readonly variables: { name: string; type: ValueType }[] = [];
  readonly parameters: Local[];
  private readonly body: Code[] = [];
  private depth = 0;

  constructor(
    parameterNames: readonly string[],
    readonly link: (title: string, parameters: number) => Callee,
  ) {
    this.parameters = parameterNames.map((name) => new Local('i32', this.declare(name, 'i32'), this));
  }

  /** Declares a variable and gives it a value. */
  let(name: string, value: number): Local;
  let<T extends IntType>(name: string, value: Int<T>): Local<T>;
  let(name: string, value: Int<IntType> | number): Local<IntType> {
    const type = typeof value === 'number' ? 'i32' : value.type;
    const local = new Local<IntType>(type, this.declare(name, type), this);
    local.set(value);
    return local;
  }

  letVector(name: string, value: V128): V128 & { set(value: V128): void } {
    const index = unsigned(this.declare(name, 'v128'));
    const set = (next: V128): void => this.emit(next.code, 0x21, index);
    set(value);
    return Object.assign(new V128([0x20, index]), { set });
  }

  block(body: (exit: Label) => void): void {
    this.nest(0x02, body);
  }

  /** A label that is not a place: whatever goes there runs `body` on the spot, which must branch. */
  detour(body: () => void): Label {
    return { go: body, goIf: (condition) => this.if(condition, body) };
  }

  /** Runs the body once, and again whenever it branches to `again`. */
  loop(body: (again: Label) => void): void {
    this.nest(0x03, body);
  }

  if(condition: I32, yes: () => void, no?: () => void): void {
    this.emit(condition.code);
    this.nest(0x04, () => {
      yes();
      if (!no) return;
      this.emit(0x05);
      no();
    });
  }

  /** The condition is generated twice, so that a turn of the loop takes one branch. */
  while(condition: I32, body: (next: Label) => void): void {
    this.if(condition, () =>
      this.loop((again) => {
        this.block(body);
        again.goIf(condition);
      }),
    );
  }

  /** Counts from `from` up to but not including `to`. */
  for(from: Operand, to: Operand, step: Operand, body: (at: Local, next: Label) => void): void {
    const at = this.let('at', i32(from));
    const stop = this.let('stop', i32(to));
    this.while(at.lt(stop), () => {
      this.block((next) => body(at, next));
      at.increase(step);
    });
  }

  return(value?: Operand): void {
    this.emit(value === undefined ? [] : i32(value).code, 0x0f);
  }

  /** Stores the low 1, 2, 4 or 8 bytes of a value. */
  store(size: number, address: Operand, offset: number, value: Operand | Operand<'i64'>): void {
    const { type, code } = value instanceof Int ? value : int(size === 8 ? 'i64' : 'i32', value);
    const opcodes: Record<number, number> =
      type === 'i32' ? { 1: 0x3a, 2: 0x3b, 4: 0x36 } : { 1: 0x3c, 2: 0x3d, 4: 0x3e, 8: 0x37 };
    const opcode = opcodes[size];
    if (opcode === undefined) throw new RangeError(`no store of ${size} bytes from an ${type}`);
    this.emit(access(opcode, address, offset, code));
  }

  store128(address: Operand, offset: number, value: V128): void {
    this.emit(access(simd(0x0b), address, offset, value.code));
  }

  /** Copies a fixed number of bytes between places that do not overlap. */
  copy(target: I32, targetOffset: number, source: I32, sourceOffset: number, length: number): void {
    for (const [at, size] of chunks(length, 16)) {
      if (size === 16) this.store128(target, targetOffset + at, load128(source, sourceOffset + at));
      else this.store(size, target, targetOffset + at, loadBytes(size, source, sourceOffset + at));
    }
  }

  /** memmove. It leaves WebAssembly for a call into C, so it suits only long or rare copies. */
  move(target: I32, source: I32, length: Operand): void {
    this.emit(target.code, source.code, i32(length).code, 0xfc, 0x0a, 0, 0);
  }

  /** Evaluates an expression for its effect. */
  discard(value: Expression): void {
    this.emit(value.code, 0x1a);
  }

  call(callee: Callee, ...values: Operand[]): void {
    this.emit(call(callee, ...values).code);
  }

  emit(...code: Code[]): void {
    this.body.push(code);
  }

  encode(): Code {
    const locals = this.variables.slice(this.parameters.length).map(({ type }) => [1, TYPE_CODES[type]]);
    return sized([vector(locals), this.body, 0x0b]);
  }

  private declare(name: string, type: ValueType): number {
    return this.variables.push({ name, type }) - 1;
  }

  private nest(opcode: number, body: (label: Label) => void): void {
    const depth = ++this.depth;
    this.emit(opcode, 0x40);
    body({
      go: () => this.emit(0x0c, unsigned(this.depth - depth)),
      goIf: (condition) => this.emit(condition.code, 0x0d, unsigned(this.depth - depth)),
    });
    this.emit(0x0b);
    this.depth--;
  }
}

/** Calls a function for its result. */
export function call(callee: Callee, ...values: Operand[]): I32 {
  return new Int('i32', [values.map((value) => i32(value).code), 0x10, callee.index]);
}

export type Subroutine = (f: FunctionBuilder, ...values: Operand[]) => Local;

/**
 * Keeps code for rare packets out of the loops that need it. It is compiled once, as a module of its own that the others import.
 * Calling it gives a variable with its result.
 */
export function subroutine(
  title: string,
  parameterNames: readonly string[],
  body: (f: FunctionBuilder, ...parameters: Local[]) => Operand,
): Subroutine {
  if (ROUTINES.has(title)) throw new Error(`there are two subroutines called ${title}`);
  ROUTINES.set(title, { parameterNames, body });
  return (f, ...values) => f.let(title, call(f.link(title, values.length), ...values));
}
