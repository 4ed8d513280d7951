/** What a rule is checked against. */
import type { Action } from './actions/index.js';
import type { Direction } from './shape.js';

export interface Limits {
  readonly ports: number;
  readonly queues: number;
}

/** An indirect action, as the rules that use it need to know it. */
export interface SharedAction {
  readonly id: number;
  /** Unlike its id, never used again. */
  readonly serial: number;
  readonly actions: readonly Action[];
  /** Of its actions. An update never changes it. */
  readonly signature: string;
  /** Those in which it may be used. None means any. */
  readonly directions: readonly Direction[];
}

export interface Scope extends Limits {
  /** The port that the rule is created on. */
  readonly port: number;
  /** Throws if there is none. */
  shared(port: number, id: number): SharedAction;
}
