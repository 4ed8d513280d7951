/** Numbers the shapes that rules refer to. Each holds the parts that its pattern and its actions became. */

import { FlowError } from '../../flow/errors.js';
import { matchSize, type RuleShape } from '../../flow/shape/match.js';
import { everyStep } from '../../flow/shape/steps.js';
import type { Arena } from '../../memory/arena.js';
import { ROOT, Root } from '../../memory/root.js';
import { Pool, type Pooled } from '../pool.js';
import type { Part, Parts } from '../workers/parts.js';

/** A shape needs up to two parts, and a rule's record holds each number in 16 bits. */
const MOST_IN_USE = 32_000;

/** Its users are rules. */
export interface CompiledShape extends RuleShape, Pooled {
  readonly matcherSlot: number;
  readonly actionSlot: number;
  readonly matchSize: number;
  /** By the shape that gave this one other actions, the name of the result. */
  combinations?: WeakMap<CompiledShape, string>;
}

const nameOf = (shape: RuleShape, matcherSlot: number, actionSlot: number): string =>
  JSON.stringify([matcherSlot, actionSlot, shape.ownPortOnly, shape.pattern, shape.list]);

export class RuleShapes extends Pool<CompiledShape> {
  constructor(
    private readonly arena: Arena,
    readonly parts: Parts,
  ) {
    super({
      highest: 0xffff,
      mostInUse: MOST_IN_USE,
      refusal: () =>
        new FlowError('unspecified', `a forwarder can have at most ${MOST_IN_USE} different shapes of rule at a time`),
      evicted: ({ number, matcherSlot, actionSlot }) => {
        for (const slot of [matcherSlot, actionSlot]) parts.release(parts.at(slot));
        this.recycle(number);
      },
    });
  }

  define(shape: RuleShape): CompiledShape {
    const [matcher, actions] = [this.parts.matcher(shape.match), this.parts.actions(shape.actions)];
    return this.obtain(nameOf(shape, matcher.number, actions.number), (pooled) =>
      this.assemble(pooled, shape, matcher, actions),
    );
  }

  /** The shape of a rule after its actions have been replaced by those of another. */
  withActions(shape: CompiledShape, other: CompiledShape): CompiledShape {
    const combine = (): RuleShape => ({ ...shape, actions: other.actions, list: other.list });
    shape.combinations ??= new WeakMap();
    const name = shape.combinations.get(other) ?? nameOf(combine(), shape.matcherSlot, other.actionSlot);
    shape.combinations.set(other, name);
    return this.obtain(name, (pooled) =>
      this.assemble(pooled, combine(), this.parts.at(shape.matcherSlot), this.parts.at(other.actionSlot)),
    );
  }

  private assemble({ number, name }: Pooled, shape: RuleShape, matcher: Part, actionPart: Part): CompiledShape {
    const { match, actions, pattern, list, ownPortOnly } = shape;
    if (everyStep(actions.steps).some((step) => step.do === 'sample' || ('copy' in step && step.copy)))
      this.arena.publish(ROOT, Root.copying, 1);
    // Member by member, so that all shapes have one hidden class.
    return {
      number,
      name,
      users: 0,
      leases: 0,
      match,
      actions,
      pattern,
      list,
      ownPortOnly,
      matcherSlot: this.parts.acquire(matcher).number,
      actionSlot: this.parts.acquire(actionPart).number,
      matchSize: matchSize(match),
      combinations: undefined,
    };
  }
}
