/** Turns the numbers in a rule's action data into the addresses of the things that they name, and lets go of them again. */
import type { ActionShape, Direction, Reference } from '../flow/shape.js';
import type { Arena } from '../memory/arena.js';

export interface Resource {
  /** Throws if there is no such thing. */
  acquire(number: number, port: number, direction: Direction): number;
  /** Workers may still be using it, so it must be retired, not freed. */
  release(address: number): void;
}

export class References {
  constructor(
    private readonly arena: Arena,
    private readonly resources: Record<Reference['kind'], Resource>,
  ) {}

  /** All or none. */
  acquire(shape: ActionShape, data: number, port: number): void {
    const { u32 } = this.arena;
    let done = 0;
    try {
      for (; done < shape.references.length; done++) {
        const { kind, slot } = shape.references[done];
        u32[(data + slot) >>> 2] = this.resources[kind].acquire(u32[(data + slot) >>> 2], port, shape.direction);
      }
    } catch (error) {
      this.release(shape, data, done);
      throw error;
    }
  }

  release(shape: ActionShape, data: number, count = shape.references.length): void {
    for (let n = 0; n < count; n++) {
      const { kind, slot } = shape.references[n];
      this.resources[kind].release(this.arena.u32[(data + slot) >>> 2]);
    }
  }

  /** The addresses of a rule's references of one kind. */
  addresses(shape: ActionShape, data: number, wanted: Reference['kind']): number[] {
    return shape.references
      .filter(({ kind }) => kind === wanted)
      .map(({ slot }) => this.arena.u32[(data + slot) >>> 2]);
  }
}
