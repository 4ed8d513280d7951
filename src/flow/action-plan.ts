/** Splits an action list into its shape and a way to write the values of any list of that shape. */
import { alignUp } from '../memory/layout.js';
import { writeBytes } from '../protocol/values.js';
import type { Planner, ScalarParameter } from './actions/definition.js';
import type { Action } from './actions/index.js';
import { type Arguments, actionDefinition, blame, checkArguments, scalarArgument } from './arguments.js';
import { FlowError } from './errors.js';
import type { Scope, SharedAction } from './scope.js';
import type { ActionShape, Direction, Fate, Reference, Slot, Step } from './shape.js';

export const MAX_ACTIONS = 32;

interface Writer {
  readonly action: number;
  readonly field?: string;
  readonly slot: Slot;
  readonly write: (action: Arguments, bytes: Uint8Array, at: number, scope: Scope) => void;
}

/** What a list shares with the indirect lists inside it. */
interface Progress {
  readonly direction: Direction;
  readonly scope: Scope;
  /** The names of the headers that the packet is known to have. Without a pattern to go by, any may be there. */
  readonly headers?: Set<string>;
  fateFrom?: string;
}

function checkCounts(actions: readonly Action[], index: number, identifier: number): void {
  if (!actions.some((other, n) => n < index && other.action === 'count' && (other.identifier ?? 0) === identifier))
    return;
  throw new FlowError('action_conf', 'each count of a rule needs its own identifier', { action: index });
}

export function checkActionCount(actions: readonly unknown[]): void {
  if (!Array.isArray(actions)) throw new FlowError('action_num', 'an array of actions is needed');
  if (actions.length > MAX_ACTIONS) {
    throw new FlowError('action_num', `a rule has at most ${MAX_ACTIONS} actions`, { action: MAX_ACTIONS });
  }
}

/** Checks an action's arguments, and gives whatever in them shapes the code. */
export function variantOf(action: Action, index: number, scope: Scope): string {
  const definition = actionDefinition(action, index);
  checkArguments(definition, action, index, scope);
  try {
    return definition.variant?.(action as Arguments, scope) ?? '';
  } catch (error) {
    throw blame(error, action, index);
  }
}

/** Checks every argument. Action lists with the same signature share a plan. */
export function actionSignature(actions: readonly Action[], scope: Scope): string {
  checkActionCount(actions);
  let signature = '';
  for (let index = 0; index < actions.length; index++) {
    const action: Action = actions[index];
    signature += `/${variantOf(action, index, scope)}${action.action}`;
    if (action.action === 'count') checkCounts(actions, index, action.identifier ?? 0);
  }
  return signature;
}

function write32(bytes: Uint8Array, at: number, value: number): void {
  for (let n = 0; n < 4; n++) bytes[at + n] = value >>> (8 * n);
}

class ListPlanner implements Planner<Arguments> {
  readonly steps: Step[] = [];
  readonly references: Reference[] = [];
  readonly writers: Writer[] = [];
  readonly direction: Direction;
  size = 0;
  private index = 0;

  constructor(
    private readonly actions: readonly Action[],
    private readonly progress: Progress,
  ) {
    this.direction = progress.direction;
    for (; this.index < actions.length; this.index++) {
      actionDefinition(actions[this.index], this.index).plan(this, actions[this.index] as Arguments);
    }
  }

  integer(field: string): Slot {
    const parameter = this.scalar(field);
    return this.reserve(4, field, (action, bytes, at, scope) =>
      write32(bytes, at, Number(scalarArgument(parameter, action[field], scope))),
    );
  }

  bytes(field: string): Slot {
    const parameter = this.scalar(field);
    const size = Math.ceil(parameter.width / 8);
    return this.reserve(size, field, (action, bytes, at, scope) =>
      writeBytes(bytes, at, size, scalarArgument(parameter, action[field], scope)),
    );
  }

  custom(size: number, write: Writer['write']): Slot {
    return this.reserve(size, undefined, write);
  }

  reference(kind: Reference['kind'], field?: string): Slot {
    const slot = field === undefined ? this.reserve(4) : this.integer(field);
    this.references.push({ kind, slot, action: this.index });
    return slot;
  }

  shared(find: (action: Arguments, scope: Scope) => SharedAction): void {
    const { actions, directions } = find(this.actions[this.index] as Arguments, this.progress.scope);
    if (directions.length > 0 && !directions.includes(this.direction)) {
      this.refuse(`was made for ${directions.join(' and ')} rules, not for ${this.direction}`);
    }
    const handle = this.custom(4, (action, bytes, at, scope) => write32(bytes, at, find(action, scope).serial));
    this.references.push({ kind: 'shared', slot: handle, action: this.index });
    try {
      this.steps.push({ do: 'shared', handle, steps: new ListPlanner(actions, this.progress).steps });
    } catch (error) {
      if (error instanceof FlowError) this.refuse(`cannot be used here: ${error.message}`);
      throw error;
    }
  }

  step(step: Step): void {
    if (step.do === 'encapsulate') for (const { header } of step.headers) this.progress.headers?.add(header.name);
    this.steps.push(step);
  }

  fate(fate: Fate): void {
    const { progress } = this;
    if (progress.fateFrom) this.refuse(`is a second fate after ${progress.fateFrom}, and a rule can have only one`);
    progress.fateFrom = this.actions[this.index].action;
    this.step(fate);
  }

  requires(...names: string[]): void {
    const { headers } = this.progress;
    if (headers && !names.some((name) => headers.has(name))) this.refuse(`needs ${names.join(' or ')} in the pattern`);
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
  readonly names: readonly string[];
  private readonly writers: readonly Writer[];

  /** `headers` are the names of those that the pattern promises, if there is one pattern. */
  constructor(actions: readonly Action[], direction: Direction, scope: Scope, headers?: Iterable<string>) {
    const { steps, references, writers, size } = new ListPlanner(actions, {
      direction,
      scope,
      headers: headers && new Set(headers),
    });
    this.shape = { direction, steps, references, dataSize: alignUp(size, 8) };
    this.names = actions.map(({ action }) => action);
    this.writers = writers;
  }

  /** Writes into bytes that are zero. */
  write(actions: readonly Action[], scope: Scope, bytes: Uint8Array, start: number): void {
    const { writers } = this;
    let n = 0;
    try {
      for (; n < writers.length; n++)
        writers[n].write(actions[writers[n].action] as Arguments, bytes, start + writers[n].slot, scope);
    } catch (error) {
      throw blame(error, actions[writers[n].action], writers[n].action, writers[n].field);
    }
  }

  data(actions: readonly Action[], scope: Scope): Uint8Array {
    const bytes = new Uint8Array(this.shape.dataSize);
    this.write(actions, scope, bytes, 0);
    return bytes;
  }
}
