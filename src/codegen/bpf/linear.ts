/** A function between the intermediate form and instructions: a list of operations on any number of _temporaries_. */
import type { Callee } from '../form.js';
import type { AluOperator, Assembler, Place, Test } from './assembler.js';

/** A temporary by its number, or a constant. One of 32 bits has its upper half clear. */
export type Input = number | bigint;

/** A temporary plus a constant, modulo 2^32. With a `base` of 0 it is the constant alone, and may have 64 bits. */
export interface Sum {
  readonly base: number;
  readonly offset: bigint;
}

export interface Target {
  /** Whether more than one way leads to it. */
  isJoin: boolean;
}

/** A way to a target. A temporary is set in one place only, unless it merges several ways: then each way has a move to it. */
export interface Edge {
  readonly target: Target;
  readonly moves: { readonly to: number; readonly from: Sum }[];
}

/** Hand-written instructions. Their operands are in r1 onwards, and they leave their result in r0. */
export interface NativeCode {
  /** If not, they have no operands and use only r0. */
  readonly usesArguments: boolean;
  write(assembler: Assembler, giveUp: Place): void;
}

export type Operation = { readonly to?: number; readonly inputs: readonly Input[] } & (
  | { readonly op: AluOperator; readonly wide: boolean }
  | { readonly op: 'swap'; readonly bits: number }
  /** The first input is the base of the address, or 0n. */
  | { readonly op: 'load' | 'store' | 'atomicAdd' | 'compareExchange'; readonly size: number; readonly offset: bigint }
  | { readonly op: 'call'; readonly callee: Callee }
  | { readonly op: 'native'; readonly code: NativeCode; readonly wide: boolean }
  | { readonly op: 'target'; readonly target: Target }
  | { readonly op: 'jump'; readonly edge: Edge }
  | { readonly op: 'branch'; readonly edge: Edge; readonly test: Test; readonly wide: boolean }
  | { readonly op: 'enterLoop' | 'turn' | 'leaveLoop'; readonly turns: number }
  | { readonly op: 'return' | 'giveUp' }
);

export type Access = Extract<Operation, { offset: bigint }>;

export interface LinearFunction {
  readonly operations: readonly Operation[];
  /** The temporary of each parameter that is not a constant. */
  readonly parameters: readonly (number | undefined)[];
  /** The temporaries that hold addresses in the frame. */
  readonly inFrame: ReadonlySet<number>;
}
