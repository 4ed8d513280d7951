/** How an action is defined. One definition gives its grammar, its library type, its validation and its steps. */
import type { Format } from '../../protocol/header.js';
import type { ValueType } from '../../protocol/values.js';
import type { Item, ValueOf } from '../items.js';
import type { Scope, SharedAction } from '../scope.js';
import type { Direction, Fate, Reference, Slot, Step } from '../shape.js';

export interface ScalarParameter<F extends Format = Format> extends ValueType {
  readonly format: F;
  /** What it must be the number of. */
  readonly names?: 'port' | 'queue';
  /** The library lets it be left out, and then it is 0. */
  readonly optional?: boolean;
  /** Leaving it out is not the same as 0, in the command language either. */
  readonly unset?: boolean;
  /** The command language takes its value without its name. */
  readonly positional?: boolean;
}

/** Headers to add, as items. In the command language they come from a `set` buffer. */
export interface HeadersParameter {
  readonly format: 'headers';
  readonly buffer: string;
  readonly optional?: boolean;
}

export type Parameter = ScalarParameter | HeadersParameter;

type ArgumentOf<P> = P extends ScalarParameter<infer F> ? ValueOf<F> : readonly Item[];
type OptionalKeys<Ps> = { [K in keyof Ps]: Ps[K] extends { optional: true } ? K : never }[keyof Ps];

export type ArgumentsOf<Ps> = { -readonly [K in Exclude<keyof Ps, OptionalKeys<Ps>>]: ArgumentOf<Ps[K]> } & {
  -readonly [K in OptionalKeys<Ps>]?: ArgumentOf<Ps[K]>;
};

/** What a definition uses to say what its action does. It runs once for a shape, not once for each rule. */
export interface Planner<Arguments> {
  readonly direction: Direction;
  /** A slot that holds a parameter as a 32-bit integer. */
  integer(parameter: keyof Arguments & string): Slot;
  /** A slot that holds a parameter as it goes into a packet. */
  bytes(parameter: keyof Arguments & string): Slot;
  /** A slot that `write` fills for each rule. */
  custom(size: number, write: (action: Arguments, bytes: Uint8Array, at: number, scope: Scope) => void): Slot;
  /** Runs the actions of the indirect action that `find` gives. */
  shared(find: (action: Arguments, scope: Scope) => SharedAction): void;
  /** A slot that holds the address of something, which a parameter names or which is made for the rule. */
  reference(kind: Reference['kind'], parameter?: keyof Arguments & string): Slot;
  step(step: Step): void;
  fate(fate: Fate): void;
  /** Refuses the rule unless its pattern, or an encapsulation earlier in the list, has one of these headers. */
  requires(...headers: string[]): void;
  refuse(problem: string): never;
}

export interface ActionDefinition<Name extends string = string, Ps = Record<string, Parameter>> {
  readonly name: Name;
  readonly about: string;
  readonly parameters: Ps;
  /** Whatever in the arguments `plan` looks at. Actions with the same variant must plan the same. */
  variant?(action: ArgumentsOf<Ps>, scope: Scope): string;
  plan(p: Planner<ArgumentsOf<Ps>>, action: ArgumentsOf<Ps>): void;
}

export function defineAction<const Name extends string, const Ps extends Record<string, Parameter>>(
  definition: ActionDefinition<Name, Ps>,
): ActionDefinition<Name, Ps> {
  return definition;
}

export const uint = (width: number): ScalarParameter<'integer'> => ({ format: 'integer', width });
export const optional = <P extends Parameter>(parameter: P): P & { optional: true } => ({
  ...parameter,
  optional: true,
});

export const positional = <P extends Parameter>(parameter: P): P => ({ ...parameter, positional: true });

export const PORT: ScalarParameter<'integer'> = { ...uint(32), names: 'port' };
export const QUEUE: ScalarParameter<'integer'> = { ...uint(32), names: 'queue' };
