/** Splits an action list into its shape and a way to write the values of any list of that shape. */
import { alignUp } from '../memory/layout.js';
import { writeBytes } from '../protocol/values.js';
import type { Planner, ScalarParameter } from './actions/definition.js';
import type { Action } from './actions/index.js';
import { type Arguments, actionDefinition, blame, checkArguments, type Limits, scalarArgument } from './arguments.js';
import { FlowError } from './errors.js';
import type { ActionShape, Direction, Fate, Reference, Slot, Step } from './shape.js';

export const MAX_ACTIONS = 32;

interface Writer {
  readonly action: number;
  readonly field?: string;
  readonly slot: Slot;
  readonly write: (action: Arguments, bytes: Uint8Array, at: number) => void;
}

function checkCounts(actions: readonly Action[], index: number, identifier: number): void {
  if (!actions.some((other, n) => n < index && other.action === 'count' && (other.identifier ?? 0) === identifier))
    return;
  throw new FlowError('action_conf', 'each count of a rule needs its own identifier', { action: index });
}

/** Checks every argument. Action lists with the same signature share a plan. */
export function actionSignature(actions: readonly Action[], limits: Limits): string {
  if (!Array.isArray(actions)) throw new FlowError('action_num', 'a rule needs an array of actions');
  if (actions.length > MAX_ACTIONS) {
    throw new FlowError('action_num', `a rule has at most ${MAX_ACTIONS} actions`, { action: MAX_ACTIONS });
  }
  let signature = '';
  for (let index = 0; index < actions.length; index++) {
    const action: Action = actions[index];
    const definition = actionDefinition(action, index);
    checkArguments(definition, action, index, limits);
    if (action.action === 'count') checkCounts(actions, index, action.identifier ?? 0);
    try {
      signature += `/${definition.name}${definition.variant?.(action as Arguments) ?? ''}`;
    } catch (error) {
      throw blame(error, action, index);
    }
  }
  return signature;
}

class ListPlanner implements Planner<Arguments> {
  readonly steps: Step[] = [];
  readonly references: Reference[] = [];
  readonly writers: Writer[] = [];
  size = 0;
  private index = 0;
  private fateFrom?: string;

  constructor(
    private readonly actions: readonly Action[],
    readonly direction: Direction,
    private readonly headers: Set<string>,
    private readonly limits: Limits,
  ) {
    for (; this.index < actions.length; this.index++) {
      actionDefinition(actions[this.index], this.index).plan(this, actions[this.index] as Arguments);
    }
  }

  integer(field: string): Slot {
    const parameter = this.scalar(field);
    return this.reserve(4, field, (action, bytes, at) => {
      const value = Number(scalarArgument(parameter, action[field], this.limits));
      for (let n = 0; n < 4; n++) bytes[at + n] = value >>> (8 * n);
    });
  }

  bytes(field: string): Slot {
    const parameter = this.scalar(field);
    const size = Math.ceil(parameter.width / 8);
    return this.reserve(size, field, (action, bytes, at) =>
      writeBytes(bytes, at, size, scalarArgument(parameter, action[field], this.limits)),
    );
  }

  custom(size: number, write: Writer['write']): Slot {
    return this.reserve(size, undefined, write);
  }

  reference(kind: Reference['kind'], field?: string): Slot {
    const slot = field === undefined ? this.reserve(4) : this.integer(field);
    this.references.push({ kind, slot });
    return slot;
  }

  step(step: Step): void {
    if (step.do === 'encapsulate') for (const { header } of step.headers) this.headers.add(header.name);
    this.steps.push(step);
  }

  fate(fate: Fate): void {
    if (this.fateFrom) this.refuse(`is a second fate after ${this.fateFrom}, and a rule can have only one`);
    this.fateFrom = this.actions[this.index].action;
    this.step(fate);
  }

  requires(...headers: string[]): void {
    if (!headers.some((name) => this.headers.has(name))) this.refuse(`needs ${headers.join(' or ')} in the pattern`);
  }

  refuse(problem: string): never {
    throw new FlowError('action', `${this.actions[this.index].action} ${problem}`, { action: this.index });
  }

  private scalar(field: string): ScalarParameter {
    return actionDefinition(this.actions[this.index], this.index).parameters[field] as ScalarParameter;
  }

  private reserve(size: number, field?: string, write?: Writer['write']): Slot {
    const slot = size === 4 ? alignUp(this.size, 4) : this.size;
    this.size = slot + size;
    if (write) this.writers.push({ action: this.index, field, slot, write });
    return slot;
  }
}

export class ActionPlan {
  readonly shape: ActionShape;
  private readonly writers: readonly Writer[];

  /** `headers` are the names of those that the pattern promises. */
  constructor(actions: readonly Action[], direction: Direction, headers: Iterable<string>, limits: Limits) {
    const { steps, references, writers, size } = new ListPlanner(actions, direction, new Set(headers), limits);
    this.shape = { direction, steps, references, dataSize: alignUp(size, 8) };
    this.writers = writers;
  }

  write(actions: readonly Action[], bytes: Uint8Array, start: number): void {
    for (const { action, field, slot, write } of this.writers) {
      try {
        write(actions[action] as Arguments, bytes, start + slot);
      } catch (error) {
        throw blame(error, actions[action], action, field);
      }
    }
  }
}
