/**
 * The compiled parts, and their slots in the workers' tables. A part is posted before any record names its slot. When it
 * goes, the slot is emptied and reused only after every burst that could have read such a record has ended.
 */

import type { MessagePort } from 'node:worker_threads';
import { actionPart, matcherPart } from '../compile/parts.js';
import type { PartUpdate } from '../datapath/plan.js';
import { FlowError } from '../flow/errors.js';
import type { ActionShape, MatchShape } from '../flow/shape.js';
import type { Reclaimer } from '../memory/reclaimer.js';
import { ROOT, Root } from '../memory/root.js';
import { optimise } from '../wasm/module.js';
import { Pool, type Pooled } from './pool.js';
import type { Workshop } from './workshop.js';

/** A rule's record holds a slot in 16 bits. Slot 0 stays empty: it is what the null rule's record names. */
const SLOTS = 0xffff;

/** Its number is its slot. */
export interface Part extends Pooled {
  readonly module: WebAssembly.Module;
}

export class Parts extends Pool<Part> {
  private readonly workers = new Map<number, MessagePort>();
  private readonly oldSlots: Reclaimer;
  private version = 0;

  constructor(
    private readonly workshop: Workshop,
    private readonly wakeWorkers: () => void,
  ) {
    super({
      highest: SLOTS,
      mostInUse: SLOTS,
      refusal: () =>
        new FlowError('unspecified', `a forwarder can hold at most ${SLOTS} compiled patterns and action lists`),
      evicted: ({ number }) => this.oldSlots.retire(number),
    });
    this.oldSlots = workshop.createReclaimer((slot) => {
      this.post(slot, undefined);
      this.recycle(slot);
    });
  }

  matcher(shape: MatchShape): Part {
    return this.compile(JSON.stringify(shape), () => matcherPart(shape));
  }

  actions(shape: ActionShape): Part {
    return this.compile(JSON.stringify(shape), () => actionPart(shape));
  }

  /** Gives the workers a module, unless they have one of that name. */
  compile(name: string, generate: () => Uint8Array<ArrayBuffer>): Part {
    return this.obtain(name, (pooled) => {
      const module = optimise(generate());
      this.post(pooled.number, module);
      return { ...pooled, module };
    });
  }

  /** The slot of a part that every configuration may use, and that never goes. */
  permanent(name: string, generate: () => Uint8Array<ArrayBuffer>): number {
    const part = this.compile(name, generate);
    return (part.users > 0 ? part : this.acquire(part)).number;
  }

  /** Sends a worker every part, and from now on every change. */
  subscribe(worker: number, port: MessagePort): void {
    this.workers.get(worker)?.close();
    this.workers.set(worker, port);
    const slots = this.all.map(({ number: slot, module }) => ({ slot, module }));
    port.postMessage({ version: this.version, slots } satisfies PartUpdate);
  }

  close(): void {
    for (const port of this.workers.values()) port.close();
  }

  private post(slot: number, module: WebAssembly.Module | undefined): void {
    this.version = (this.version + 1) >>> 0;
    const update: PartUpdate = { version: this.version, slots: [{ slot, module }] };
    for (const port of this.workers.values()) port.postMessage(update);
    this.workshop.arena.publish(ROOT, Root.parts, this.version);
    this.wakeWorkers();
  }
}
