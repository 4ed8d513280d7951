/** Turns the numbers in action data into the addresses of the things that they name, and lets go of them again. */
import type { Identify } from '../../flow/describe.js';
import { FlowError } from '../../flow/errors.js';
import type { Direction } from '../../flow/shape/place.js';
import type { ActionShape, Reference } from '../../flow/shape/steps.js';
import type { Arena } from '../../memory/arena.js';

/** Whose action data it is. */
export interface Owner {
  readonly port: number;
  /** Of the rule, or of the indirect action. */
  readonly id: number;
  readonly indirect?: boolean;
  /** The flow queue that it came through. */
  readonly queue?: number;
}

export interface Resource {
  /** Throws if there is no such thing. `slot` is the address that the number was at. */
  acquire(number: number, owner: Owner, direction: Direction, slot: number): number;
  /** Workers may still be using it, so it must be retired, not freed. */
  release(address: number): void;
  /** What a description calls it, if an action names it: as a rule, the number that `acquire` was given. */
  identify?(address: number): unknown;
  /** The action data that it holds in turn. */
  inside?(address: number): { shape: ActionShape; data: number };
}

export class References {
  private readonly resources = {} as Record<Reference['kind'], Resource>;

  constructor(private readonly arena: Arena) {}

  provide(kind: Reference['kind'], resource: Resource): void {
    this.resources[kind] = resource;
  }

  readonly identify: Identify = (kind, address) => this.resources[kind].identify?.(address);

  /** All or none. */
  acquire(shape: ActionShape, data: number, owner: Owner): void {
    const { u32 } = this.arena;
    let done = 0;
    try {
      for (; done < shape.references.length; done++) {
        const { kind, slot } = shape.references[done];
        u32[(data + slot) >>> 2] = this.resources[kind].acquire(
          u32[(data + slot) >>> 2],
          owner,
          shape.direction,
          data + slot,
        );
      }
    } catch (error) {
      this.release(shape, data, done);
      throw error instanceof FlowError
        ? new FlowError('action_conf', error.message, { action: shape.references[done].action })
        : error;
    }
  }

  release(shape: ActionShape, data: number, count = shape.references.length): void {
    for (let n = 0; n < count; n++) {
      const { kind, slot } = shape.references[n];
      this.resources[kind].release(this.arena.u32[(data + slot) >>> 2]);
    }
  }

  /** The words that hold the addresses of what some actions have for themselves, by kind. */
  static slots(shape: ActionShape, data: number, wanted: Reference['kind']): number[] {
    return shape.references.flatMap(({ kind, slot }) => (kind === wanted ? (data + slot) >>> 2 : []));
  }

  /** The addresses of the things of one kind that some actions use, those inside indirect actions too. */
  addresses(shape: ActionShape, data: number, wanted: Reference['kind']): number[] {
    return shape.references.flatMap(({ kind, slot }) => {
      const address = this.arena.u32[(data + slot) >>> 2];
      const inner = this.resources[kind].inside?.(address);
      return kind === wanted ? address : inner ? this.addresses(inner.shape, inner.data, wanted) : [];
    });
  }
}
