/** Compiles each shape once, posts its code to the workers, and numbers the forms that rules refer to. */

import type { MessagePort } from 'node:worker_threads';
import { actionPart, matcherPart } from '../compile/parts.js';
import type { Part } from '../datapath/plan.js';
import { FlowError } from '../flow/errors.js';
import { type Form, type MatchShape, matchSize } from '../flow/shape.js';
import { everyStep } from '../flow/steps.js';
import type { Arena } from '../memory/arena.js';
import { ROOT, Root } from '../memory/root.js';
import { optimise } from '../wasm/module.js';

/** A form needs up to two parts, and a rule's record holds each number in 16 bits. */
const MAX_FORMS = 32_000;

export interface CompiledForm extends Form {
  readonly number: number;
  readonly matcherSlot: number;
  readonly actionSlot: number;
  readonly matchSize: number;
}

const tooManyShapes = (): FlowError =>
  new FlowError('unspecified', `a forwarder can have at most ${MAX_FORMS} different shapes of rule`);

export class Forms {
  readonly all: CompiledForm[] = [];
  private readonly byName = new Map<string, CompiledForm>();
  private readonly combined = new Map<number, CompiledForm>();
  private readonly slots = new Map<string, number>();
  readonly parts: Part[] = [];
  private readonly workers = new Map<number, MessagePort>();

  constructor(
    private readonly arena: Arena,
    private readonly wakeWorkers: () => void,
  ) {}

  define(form: Form): CompiledForm {
    const matcherSlot = this.matcherSlot(form.match);
    const actionSlot = this.compile(form.actions, (shape) => actionPart(shape));
    const name = [matcherSlot, actionSlot, form.ownPortOnly, form.itemNames, '', form.actionNames].join();
    const known = this.byName.get(name);
    if (known) return known;
    if (this.all.length === MAX_FORMS) throw tooManyShapes();
    const compiled = { ...form, number: this.all.length, matcherSlot, actionSlot, matchSize: matchSize(form.match) };
    if (everyStep(form.actions.steps).some((step) => step.do === 'sample' || ('copy' in step && step.copy)))
      this.arena.publish(ROOT, Root.copying, 1);
    this.all.push(compiled);
    this.byName.set(name, compiled);
    return compiled;
  }

  /** The form of a rule after its actions have been replaced by those of another. */
  withActions(form: CompiledForm, { actions, actionNames, number }: CompiledForm): CompiledForm {
    const key = form.number * MAX_FORMS + number;
    const combined = this.combined.get(key) ?? this.define({ ...form, actions, actionNames });
    this.combined.set(key, combined);
    return combined;
  }

  matcherSlot(match: MatchShape): number {
    return this.compile(match, matcherPart);
  }

  /** Sends a worker every part, now and from now on. */
  subscribe(worker: number, port: MessagePort): void {
    this.workers.get(worker)?.close();
    this.workers.set(worker, port);
    for (const part of this.parts) port.postMessage(part);
  }

  close(): void {
    for (const port of this.workers.values()) port.close();
  }

  private compile<Shape>(shape: Shape, generate: (shape: Shape) => Uint8Array<ArrayBuffer>): number {
    return this.post(JSON.stringify(shape), () => generate(shape));
  }

  /** Gives the workers a module, unless they have one of that name, and returns its slot. */
  post(name: string, generate: () => Uint8Array<ArrayBuffer>): number {
    const known = this.slots.get(name);
    if (known) return known;
    // Slot 0 stays empty: it is what the null rule's record names.
    if (this.parts.length === 2 * MAX_FORMS) throw tooManyShapes();
    const part = { slot: this.parts.length + 1, module: optimise(generate()) };
    this.parts.push(part);
    this.slots.set(name, part.slot);
    for (const port of this.workers.values()) port.postMessage(part);
    this.arena.publish(ROOT, Root.parts, this.parts.length);
    this.wakeWorkers();
    return part.slot;
  }
}
