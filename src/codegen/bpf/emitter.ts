/** Turns linear operations into instructions. */
import { Assembler, FRAME, type Fragment, Place, R0, R1, R2, STACK } from './assembler.js';
import type { Access, Edge, LinearFunction, Operation, Target } from './linear.js';
import type { Liveness, LiveOperation } from './liveness.js';
import { FIRST_FRAME, FRAME_SIZE, isInFrame, type Machine, RECORD_REACH } from './machine.js';
import { type Contents, Registers } from './registers.js';

/** On the stack: the program's context, and below it a count of turns for each depth of loop. */
export const CONTEXT_SLOT = -8;
/** What a subprogram returns when it gives up. No result is negative. */
const GAVE_UP = -1n;
const LOOK_AHEAD = 48;
/** In a loop the verifier remembers fewer states, and goes through the code about this often for each turn. */
const REVISITS = 2.2;

export interface Subprogram extends Fragment<Subprogram> {
  readonly title: string;
  /** Not counting the first, which is the offset of the frame. */
  readonly parameters: number;
  /** Its variables, and those of all that it calls, lie before this offset of the frame. */
  readonly homesEnd: number;
  /** About how many instructions the verifier will visit, without those of its callees. */
  readonly cost: number;
  /** How many regions there were, if it or a callee looks for an address among them. */
  readonly regions?: number;
}

export type Emitted = Omit<Subprogram, 'title' | 'parameters'>;

const distance = (from: bigint, to: bigint): number => Number(BigInt.asIntN(32, to - from));

export class Emitter {
  private readonly assembler = new Assembler<Subprogram>();
  private readonly registers: Registers;
  private readonly operations: readonly LiveOperation[];
  private readonly places = new Map<Target, Place>();
  /** For a target with one way to it. */
  private readonly inherited = new Map<Target, Contents>();
  /** Code for the rarer side of branches, which goes at the end. */
  private readonly asides: { write(): void; turns: number }[] = [];
  private readonly giveUp = new Place();
  private readonly overrun = new Place();
  /** How often the verifier goes through each of the loops around here. */
  private readonly loops: number[] = [];
  private next = 0;
  private usesRegions: boolean;

  constructor(
    private readonly machine: Machine,
    private readonly source: LinearFunction,
    private readonly liveness: Liveness,
    private readonly callees: ReadonlyMap<Operation, Subprogram>,
  ) {
    const { offset, size } = machine.frame.variables;
    const firstHome = Math.max(offset, ...[...callees.values()].map(({ homesEnd }) => homesEnd));
    this.operations = liveness.operations;
    this.usesRegions = [...callees.values()].some(({ regions }) => regions);
    this.registers = new Registers(this.assembler, firstHome, offset + size, (...use) => this.distanceTo(...use));
  }

  /** A subprogram finds the frame by its first argument. Any other code has it already, and gives up by running on past its end. */
  emit(isSubprogram: boolean): Emitted {
    const { assembler, machine } = this;
    let cost = 0;
    const weigh = (turns: number, write: () => void): void => {
      const before = assembler.length;
      write();
      cost += (assembler.length - before) * turns;
    };
    if (isSubprogram) this.enter();
    for (const { operation, dying } of this.operations) {
      this.next++;
      weigh(this.turns, () => this.operation(operation, dying));
      this.registers.release(dying);
    }
    for (const { write, turns } of this.asides) weigh(turns, write);
    assembler.place(this.overrun);
    assembler.store(1, FRAME, machine.frame.overran, 1n);
    assembler.place(this.giveUp);
    if (isSubprogram) {
      assembler.move(R0, GAVE_UP);
      assembler.exit();
    }
    return {
      ...assembler.finish(),
      homesEnd: this.registers.homesEnd,
      cost,
      regions: this.usesRegions ? machine.regions.length : undefined,
    };
  }

  private get turns(): number {
    return this.loops.reduce((product, turns) => product * turns, this.loops.length > 0 ? REVISITS : 1);
  }

  private enter(): void {
    const { assembler, machine } = this;
    assembler.branch('gt', R1, BigInt((machine.cpus - 1) * FRAME_SIZE), this.giveUp);
    assembler.mapValue(FRAME, machine.frames, FIRST_FRAME);
    assembler.alu('add', FRAME, R1);
    for (const [n, temporary] of this.source.parameters.entries())
      if (temporary && this.liveness.atStart.has(temporary)) this.registers.define(R2 + n, temporary);
  }

  private operation(operation: Operation, dying: readonly number[]): void {
    const { assembler, registers } = this;
    const [to, [a, b]] = [operation.to as number, operation.inputs];
    const takeFirst = (): number => registers.takeWith(a, dying.includes(a as number));
    switch (operation.op) {
      case 'swap': {
        const register = takeFirst();
        assembler.swap(register, operation.bits);
        registers.define(register, to);
        break;
      }
      case 'load':
      case 'store':
      case 'atomicAdd':
      case 'compareExchange':
        this.access(operation);
        break;
      case 'call':
      case 'native':
        this.call(operation);
        break;
      case 'target':
        assembler.place(this.placeOf(operation.target));
        registers.contents = [...(this.inherited.get(operation.target) ?? [])];
        break;
      case 'jump':
        if (this.mustCross(operation.edge)) this.cross(operation.edge, registers.contents);
        assembler.jump(this.placeOf(operation.edge.target));
        break;
      case 'branch': {
        const [register, source] = [registers.read(a), registers.source(b, operation.wide)];
        assembler.branch(operation.test, register, source, this.wayAlong(operation.edge), operation.wide);
        break;
      }
      case 'enterLoop':
      case 'turn':
      case 'leaveLoop':
        this.countTurns(operation);
        break;
      case 'return':
        registers.copy(R0, a);
        assembler.exit();
        break;
      case 'giveUp':
        assembler.jump(this.giveUp);
        break;
      default: {
        const source = registers.source(b, operation.wide);
        const register = takeFirst();
        assembler.alu(operation.op, register, operation.op === 'move' ? register : source, operation.wide);
        registers.define(register, to);
      }
    }
  }

  private countTurns({ op, turns }: Extract<Operation, { turns: number }>): void {
    const { assembler, loops } = this;
    if (op === 'enterLoop') loops.push(turns);
    const slot = CONTEXT_SLOT - 8 * loops.length;
    if (op === 'leaveLoop') {
      loops.pop();
      return;
    }
    if (op === 'enterLoop') assembler.move(R0, 0n);
    else {
      assembler.load(8, R0, STACK, slot);
      assembler.branch('ge', R0, BigInt(turns), this.giveUp);
      assembler.alu('add', R0, 1n);
    }
    assembler.store(8, STACK, slot, R0);
  }

  private call(operation: Extract<Operation, { op: 'call' | 'native' }>): void {
    const { assembler, registers } = this;
    if (operation.op === 'native') {
      if (operation.code.usesArguments) registers.passArguments(R1, operation.inputs);
      operation.code.write(assembler, this.giveUp);
    } else {
      registers.passArguments(R2, operation.inputs);
      assembler.load(4, R1, FRAME, this.machine.frame.self);
      assembler.call(this.callees.get(operation) as Subprogram);
      assembler.branch('ltSigned', R0, 0n, this.giveUp);
    }
    const register = registers.take();
    assembler.alu('move', register, R0, operation.op === 'native' && operation.wide);
    registers.define(register, operation.to as number);
  }

  private access(operation: Access): void {
    const { assembler, registers } = this;
    const { op, size, to, inputs } = operation;
    const [pointer, offset] = this.locate(operation);
    if (op === 'store') {
      assembler.store(size, pointer, offset, registers.source(inputs[1], size === 8));
      return;
    }
    const register = op === 'load' ? registers.take() : registers.takeWith(inputs[inputs.length - 1], false);
    if (op === 'compareExchange') registers.copy(R0, inputs[1]);
    if (op === 'load') assembler.load(size, register, pointer, offset);
    else assembler.atomic(op, pointer, offset, register);
    if (op === 'compareExchange') assembler.move(register, R0);
    registers.define(register, to as number);
  }

  /** A register with a checked pointer, and the offset from it. */
  private locate({ op, inputs: [base], offset, size }: Access): [register: number, offset: number] {
    const { machine, registers } = this;
    if (typeof base === 'bigint') return this.locateConstant(Number(offset), size);
    if (op !== 'load' && op !== 'store') {
      const register = registers.take();
      this.pointIntoRegion(register, base, offset, size);
      return [register, 0];
    }
    const inFrame = this.source.inFrame.has(base) || isInFrame(machine, offset);
    // A pointer into the frame is checked at the end of what it serves, and one into a region at the start.
    const serves = (from: bigint, at = offset, length = size): boolean =>
      inFrame
        ? distance(from, at) + length <= 0 && distance(from, at) > -RECORD_REACH
        : distance(from, at) >= 0 && distance(from, at) + length <= RECORD_REACH;
    let register = registers.pointerTo(base, (pointer) => serves(pointer.offset));
    if (register < 0) {
      let from = inFrame ? offset + BigInt(size) : serves(0n) ? 0n : offset;
      for (const other of this.accessesAhead(base)) {
        const wanted = other.offset + BigInt(inFrame ? other.size : 0);
        if (!serves(from, other.offset, other.size) && serves(wanted)) from = wanted;
      }
      register = registers.take();
      if (inFrame) this.pointIntoFrame(register, base, from);
      else this.pointIntoRegion(register, base, from);
      registers.define(register, base, { offset: from });
    }
    return [register, distance(registers.contents[register]?.pointer?.offset as bigint, offset)];
  }

  private locateConstant(address: number, size: number): [register: number, offset: number] {
    const { assembler, machine } = this;
    if (isInFrame(machine, BigInt(address))) {
      const end = address - machine.frameAddress + size;
      if (end > machine.frame.assured) {
        assembler.load(2, R0, FRAME, machine.frame.window);
        assembler.branch('lt', R0, BigInt(end), this.overrun);
      }
      return [FRAME, Math.min(end, FRAME_SIZE) - size];
    }
    const [register, [first]] = [this.registers.take(), machine.regions];
    if (address + size > first.size) assembler.jump(this.giveUp);
    assembler.mapValue(register, first.map, address);
    return [register, 0];
  }

  private pointIntoFrame(register: number, base: number, from: bigint): void {
    const { assembler, machine } = this;
    this.registers.copy(register, base);
    assembler.alu('add', register, from - BigInt(machine.frameAddress), false);
    assembler.load(2, R0, FRAME, machine.frame.window);
    assembler.branch('gt', register, R0, this.overrun);
    // Before Linux 6.8 the verifier learns nothing from a comparison of two variables.
    assembler.alu('and', register, 0xffffn);
    assembler.alu('add', register, FRAME);
  }

  /** The verifier must see that an atomic access is aligned. */
  private pointIntoRegion(register: number, base: number, from: bigint, alignment = 1): void {
    const { assembler, machine } = this;
    const { regions } = machine;
    this.usesRegions = true;
    const [further, done] = [regions.map(() => new Place()), new Place()];
    const tryRegion = (n: number): void => {
      assembler.branch(
        'gt',
        register,
        BigInt(regions[n].size - RECORD_REACH),
        n + 1 < regions.length ? further[n] : this.giveUp,
      );
      assembler.mapValue(R0, regions[n].map);
      assembler.alu('add', register, R0);
    };
    this.registers.copy(register, base);
    if (from) assembler.alu('add', register, from, false);
    if (alignment > 1) assembler.alu('and', register, BigInt(-alignment));
    tryRegion(0);
    assembler.place(done);
    this.aside(() => {
      for (let n = 1; n < regions.length; n++) {
        assembler.place(further[n - 1]);
        assembler.alu('sub', register, BigInt(regions[n].start - regions[n - 1].start), false);
        tryRegion(n);
        assembler.jump(done);
      }
    });
  }

  /** Those through the same temporary that are sure to follow. */
  private *accessesAhead(base: number): Generator<Access> {
    for (const { operation } of this.operations.slice(this.next, this.next + LOOK_AHEAD)) {
      if ('edge' in operation || operation.op === 'return' || operation.op === 'giveUp') return;
      if ('offset' in operation && operation.inputs[0] === base) yield operation;
    }
  }

  private distanceTo(temporary: number, asPointer: boolean): number {
    const end = Math.min(this.operations.length, this.next + LOOK_AHEAD);
    for (let n = this.next - 1; n < end; n++) {
      const { operation } = this.operations[n];
      if (operation.op === 'target' && operation.target.isJoin) break;
      const isAccess = 'offset' in operation;
      if (
        asPointer
          ? isAccess && operation.inputs[0] === temporary
          : operation.inputs.includes(temporary, Number(isAccess))
      )
        return n - this.next;
    }
    return LOOK_AHEAD + Number(asPointer);
  }

  /** Whether the registers must go home on an edge. If not, its target takes them as they are. */
  private mustCross(edge: Edge): boolean {
    const { target } = edge;
    const live = this.liveness.at(target);
    if (target.isJoin) return !this.registers.isReadyFor(edge, live);
    this.inherited.set(
      target,
      this.registers.contents.map((content) => (content && live.has(content.temporary) ? content : undefined)),
    );
    return false;
  }

  private cross(edge: Edge, contents: Contents): void {
    this.registers.cross(edge, this.liveness.at(edge.target), contents);
  }

  private wayAlong(edge: Edge): Place {
    if (!this.mustCross(edge)) return this.placeOf(edge.target);
    const [start, contents] = [new Place(), [...this.registers.contents]];
    this.aside(() => {
      this.assembler.place(start);
      this.cross(edge, contents);
      this.assembler.jump(this.placeOf(edge.target));
    });
    return start;
  }

  private aside(write: () => void): void {
    this.asides.push({ write, turns: this.turns });
  }

  private placeOf(target: Target): Place {
    if (!this.places.has(target)) this.places.set(target, new Place());
    return this.places.get(target) as Place;
  }
}
