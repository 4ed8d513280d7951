/** Numbers the forms that rules refer to. Each holds the parts that its two shapes became. */

import { FlowError } from '../flow/errors.js';
import { type Form, matchSize } from '../flow/shape.js';
import { everyStep } from '../flow/steps.js';
import type { Arena } from '../memory/arena.js';
import { ROOT, Root } from '../memory/root.js';
import type { Part, Parts } from './parts.js';
import { Pool, type Pooled } from './pool.js';

/** A form needs up to two parts, and a rule's record holds each number in 16 bits. */
const MOST_IN_USE = 32_000;

/** Its users are rules. */
export interface CompiledForm extends Form, Pooled {
  readonly matcherSlot: number;
  readonly actionSlot: number;
  readonly matchSize: number;
  /** By the form that gave this one other actions, the name of the result. */
  combinations?: WeakMap<CompiledForm, string>;
}

const nameOf = (form: Form, matcherSlot: number, actionSlot: number): string =>
  JSON.stringify([matcherSlot, actionSlot, form.ownPortOnly, form.pattern, form.list]);

export class Forms extends Pool<CompiledForm> {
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

  define(form: Form): CompiledForm {
    const [matcher, actions] = [this.parts.matcher(form.match), this.parts.actions(form.actions)];
    return this.obtain(nameOf(form, matcher.number, actions.number), (pooled) =>
      this.assemble(pooled, form, matcher, actions),
    );
  }

  /** The form of a rule after its actions have been replaced by those of another. */
  withActions(form: CompiledForm, other: CompiledForm): CompiledForm {
    const combine = (): Form => ({ ...form, actions: other.actions, list: other.list });
    form.combinations ??= new WeakMap();
    const name = form.combinations.get(other) ?? nameOf(combine(), form.matcherSlot, other.actionSlot);
    form.combinations.set(other, name);
    return this.obtain(name, (pooled) =>
      this.assemble(pooled, combine(), this.parts.at(form.matcherSlot), this.parts.at(other.actionSlot)),
    );
  }

  private assemble({ number, name }: Pooled, form: Form, matcher: Part, actionPart: Part): CompiledForm {
    const { match, actions, pattern, list, ownPortOnly } = form;
    if (everyStep(actions.steps).some((step) => step.do === 'sample' || ('copy' in step && step.copy)))
      this.arena.publish(ROOT, Root.copying, 1);
    // Member by member, so that all forms have one hidden class.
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
