/**
 * Compiles functions of the intermediate form to eBPF, and links them into a program.
 *
 * A subroutine becomes a global subprogram, which the verifier checks once however often it is called.
 */
import type { Callee } from '../form.js';
import { type Body, buildFunction, type Routine } from '../function.js';
import { Assembler, FRAME, type Fragment, INSTRUCTION_SIZE, Place, R0, R1, R2, STACK } from './assembler.js';
import { CONTEXT_SLOT, type Emitted, Emitter, type Subprogram } from './emitter.js';
import type { Operation } from './linear.js';
import { analyse } from './liveness.js';
import { type Argument, lower } from './lowering.js';
import { FIRST_FRAME, FRAME_SIZE, isInFrame, type Machine } from './machine.js';
import { HELPERS } from './natives.js';

export interface LinkedProgram {
  readonly instructions: Buffer;
  /** The main program first. */
  readonly functions: readonly { readonly title: string; readonly at: number; readonly parameters: number }[];
  readonly cost: number;
}

export const lengthOf = ({ bytes }: Fragment<unknown>): number => bytes.length / INSTRUCTION_SIZE;
const total = (numbers: readonly number[]): number => numbers.reduce((sum, each) => sum + each, 0);

function join(fragments: readonly Fragment<Subprogram>[]): Fragment<Subprogram> {
  let at = 0;
  const calls = fragments.flatMap((fragment) => {
    const start = at;
    at += lengthOf(fragment);
    return fragment.calls.map((call) => ({ ...call, at: start + call.at }));
  });
  return { bytes: Buffer.concat(fragments.map(({ bytes }) => bytes)), calls, fallsThrough: false };
}

/** Those that some code calls, directly or not. */
export function calleesOf(code: Fragment<Subprogram>, found = new Set<Subprogram>()): Set<Subprogram> {
  for (const { callee } of code.calls) if (!found.has(callee)) calleesOf(callee, found.add(callee));
  return found;
}

/** The verifier allows this many frames on the stack of calls. */
export const MOST_FRAMES = 8;
export const framesBelow = ({ calls }: Fragment<Subprogram>): number =>
  Math.max(0, ...[...new Set(calls.map(({ callee }) => callee))].map((callee) => 1 + framesBelow(callee)));

/** One subprogram that runs the case whose number is its first parameter, and gives up if there is none. */
export function switchOver(title: string, cases: ReadonlyMap<number, Subprogram>): Subprogram {
  const [assembler, bodies] = [new Assembler<Subprogram>(), [...cases.values()]];
  let at = cases.size + 2;
  for (const [number, body] of cases) {
    assembler.branch('eq', R2, BigInt(number), Object.assign(new Place(), { at }));
    at += lengthOf(body);
  }
  assembler.move(R0, -1n);
  assembler.exit();
  return {
    ...join([assembler.finish(), ...bodies]),
    title,
    parameters: bodies[0].parameters,
    regions: bodies.find(({ regions }) => regions)?.regions,
    homesEnd: Math.max(...bodies.map(({ homesEnd }) => homesEnd)),
    cost: total(bodies.map(({ cost }) => cost)),
  };
}

export class BpfCompiler {
  /** By routine, and by what is known of its arguments. */
  private readonly compiled = new WeakMap<Callee, Map<string, Subprogram>>();

  constructor(readonly machine: Machine) {}

  subprogram(routine: Routine, given: readonly Argument[] = routine.parameterNames.map(() => false)): Subprogram {
    const versions = this.compiled.get(routine) ?? new Map<string, Subprogram>();
    const { title, parameterNames, body } = routine;
    const known = versions.get(given.join());
    if (known && (known.regions ?? this.machine.regions.length) === this.machine.regions.length) return known;
    const subprogram = { ...this.compile(parameterNames, body, given, true), title, parameters: given.length };
    this.compiled.set(routine, versions.set(given.join(), subprogram));
    return subprogram;
  }

  /** A program that runs the first attempt, and the next whenever one gives up. The last must not. */
  link(title: string, attempts: readonly Body[]): LinkedProgram {
    const pieces: Emitted[] = [];
    for (const body of attempts)
      if (pieces.at(-1)?.fallsThrough !== false) pieces.push(this.compile([], body, [], false));
    const main = join([this.prologue(), ...pieces]);
    const subprograms = [...calleesOf(main)];
    const { bytes, calls } = join([main, ...subprograms]);
    const starts = [lengthOf(main)];
    for (const subprogram of subprograms) starts.push(starts[starts.length - 1] + lengthOf(subprogram));
    for (const { at, callee } of calls)
      bytes.writeInt32LE(starts[subprograms.indexOf(callee)] - at - 1, at * INSTRUCTION_SIZE + 4);
    return {
      instructions: bytes,
      functions: [
        { title, at: 0, parameters: 0 },
        ...subprograms.map((subprogram, n) => ({
          title: subprogram.title,
          at: starts[n],
          parameters: subprogram.parameters + 1,
        })),
      ],
      cost: total([...pieces, ...subprograms].map(({ cost }) => cost)),
    };
  }

  private prologue(): Fragment<Subprogram> {
    const [assembler, known] = [new Assembler<Subprogram>(), new Place()];
    assembler.store(8, STACK, CONTEXT_SLOT, R1);
    assembler.helper(HELPERS.get_smp_processor_id);
    // Every CPU that can ever be online has a frame, but the verifier does not know that.
    assembler.branch('lt', R0, BigInt(this.machine.cpus), known);
    assembler.move(R0, 0n);
    assembler.exit();
    assembler.place(known);
    assembler.alu('mul', R0, BigInt(FRAME_SIZE));
    assembler.mapValue(FRAME, this.machine.frames, FIRST_FRAME);
    assembler.alu('add', FRAME, R0);
    return assembler.finish();
  }

  private compile(
    parameterNames: readonly string[],
    body: Body,
    given: readonly Argument[],
    isSubprogram: boolean,
  ): Emitted {
    const { machine } = this;
    const source = lower(buildFunction('bpf', parameterNames, body), machine, given);
    const liveness = analyse(source.operations);
    const describe = (input: number | bigint): Argument => {
      if (typeof input === 'number') return source.inFrame.has(input);
      return isInFrame(machine, input) && (input >= machine.frameAddress + machine.frame.bytes || input);
    };
    const callees = new Map<Operation, Subprogram>();
    for (const { operation } of liveness.operations) {
      if (operation.op !== 'call') continue;
      const { callee, inputs } = operation;
      callees.set(
        operation,
        'bytes' in callee ? (callee as Subprogram) : this.subprogram(callee as Routine, inputs.map(describe)),
      );
    }
    return new Emitter(machine, source, liveness, callees).emit(isSubprogram);
  }
}
