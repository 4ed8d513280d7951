/** Indirect actions: action data that is made apart from rules, and that rules point to. */

import type { Action } from '../../flow/actions/index.js';
import type { IndirectName } from '../../flow/actions/indirect.js';
import { connectionIn } from '../../flow/actions/stateful.js';
import { describeActions } from '../../flow/describe.js';
import { FlowError } from '../../flow/errors.js';
import type { AnyAction, SharedAction } from '../../flow/scope.js';
import type { ActionOutline, Outline } from '../../flow/shape/outline.js';
import type { Direction } from '../../flow/shape/place.js';
import type { ActionShape } from '../../flow/shape/steps.js';
import { SharedRecord } from '../../memory/action-state.js';
import type { MemoryManager } from '../memory-manager.js';
import { plural, registries } from '../registry.js';
import type { References, Resource } from './references.js';

/** Actions that the calling thread has lowered. */
export interface LoweredActions {
  readonly actions: readonly Action[];
  readonly signature: string;
  readonly shape: ActionShape;
  readonly outline: Outline<ActionOutline>;
  readonly data: Uint8Array;
}

export interface IndirectDescription {
  readonly directions: readonly Direction[];
  /** As they were created, or last replaced. */
  readonly actions: readonly Action[];
  /** Those such as `age_update` that have changed it since, and that no later one has undone. */
  readonly updates: readonly Action[];
}

interface Entry {
  /** What the rules that are made from now on are told. */
  shared: SharedAction;
  description: IndirectDescription;
  readonly port: number;
  readonly shape: ActionShape;
  readonly record: number;
  users: number;
}

/** Only an addition to a quota builds on the update before it. */
function withUpdate(updates: readonly Action[], update: Action): Action[] {
  const before = updates.find(({ action }) => action === update.action);
  const others = updates.filter((each) => each !== before);
  if (update.action !== 'quota_update' || update.update_op !== 'add' || before?.action !== 'quota_update')
    return [...others, update];
  return [
    ...others,
    { ...before, limit: Math.min(Number(before.limit) + Number(update.limit), Number.MAX_SAFE_INTEGER) },
  ];
}

export class IndirectActionStore implements Resource {
  readonly ofPort = registries<Entry>('indirect action');
  private readonly bySerial = new Map<number, Entry>();
  private readonly byRecord = new Map<number, Entry>();
  private serial = 0;

  constructor(
    private readonly memory: MemoryManager,
    private readonly references: References,
  ) {}

  create(
    port: number,
    wanted: number | undefined,
    directions: SharedAction['directions'],
    lowered: LoweredActions,
  ): number {
    return this.ofPort(port).add(wanted, (id) => {
      const record = this.memory.heap.allocate(SharedRecord.SIZE);
      try {
        const description = { directions, actions: this.fill(record, port, id, lowered), updates: [] };
        const { actions, signature, shape } = lowered;
        const shared = { id, serial: ++this.serial, actions, signature, directions };
        const entry = { shared, description, port, shape, record, users: 0 };
        this.bySerial.set(this.serial, entry);
        this.byRecord.set(record, entry);
        return entry;
      } catch (error) {
        this.memory.heap.free(record);
        throw error;
      }
    });
  }

  /** Replaces the data, and with it any counter or other state. */
  replace(port: number, id: number, lowered: LoweredActions): void {
    const entry = this.ofPort(port).get(id);
    if (lowered.signature !== entry.shared.signature) {
      const names = entry.description.actions.map(({ action }) => action).join(' / ');
      throw new FlowError(
        'action',
        `an update can change the values of indirect action ${id}, but not what it is: ${names}`,
        { action: 0 },
      );
    }
    const old = this.inside(entry.record);
    entry.description = { ...entry.description, actions: this.fill(entry.record, port, id, lowered), updates: [] };
    this.discard(old);
    this.announce(entry, lowered.actions);
  }

  /** Keeps the description true after an update of the action's state. */
  noteUpdate(port: number, id: number, update: Action): void {
    const entry = this.ofPort(port).get(id);
    entry.description = { ...entry.description, updates: withUpdate(entry.description.updates, update) };
  }

  /** Sets the direction of its connection for the rules that are made from now on. */
  turn(port: number, id: number, is_orig?: number): void {
    const entry = this.ofPort(port).get(id);
    const turned = (action: AnyAction): AnyAction =>
      action.action === 'conntrack' ? { ...action, context: { ...(action.context as object), is_orig } } : action;
    this.announce(entry, entry.shared.actions.map(turned));
  }

  describe(port: number) {
    return {
      indirect: this.ofPort(port).describe(({ description, shared }) => ({
        ...description,
        is_orig: connectionIn(shared.actions)?.is_orig ?? 0,
      })),
    };
  }

  destroy(port: number, id: number): void {
    const { record, shared } = this.ofPort(port).remove(id, ({ users }) => plural(users, 'rule'));
    this.discard(this.inside(record));
    this.memory.reclaimer.retire(record);
    this.bySerial.delete(shared.serial);
    this.byRecord.delete(record);
    this.memory.catalogueChanged();
  }

  acquire(serial: number): number {
    const entry = this.bySerial.get(serial);
    if (!entry) throw new FlowError('handle', 'the indirect action has been destroyed');
    entry.users++;
    return entry.record;
  }

  release(record: number): void {
    (this.byRecord.get(record) as Entry).users--;
  }

  identify(record: number): IndirectName & { isConnection: boolean } {
    const { port, shared } = this.byRecord.get(record) as Entry;
    return { port, id: shared.id, isConnection: connectionIn(shared.actions) !== undefined };
  }

  inside(record: number): { shape: ActionShape; data: number } {
    return {
      shape: (this.byRecord.get(record) as Entry).shape,
      data: this.memory.arena.get32(record, SharedRecord.data),
    };
  }

  private announce(entry: Entry, actions: readonly AnyAction[]): void {
    entry.shared = { ...entry.shared, actions };
    this.memory.catalogueChanged();
  }

  /** Returns their description. */
  private fill(record: number, port: number, id: number, { shape, outline, data: values }: LoweredActions): Action[] {
    const { heap, arena } = this.memory;
    heap.admit(values.length);
    const data = heap.allocate(values.length);
    arena.u8.set(values, data);
    try {
      this.references.acquire(shape, data, { port, id, indirect: true });
    } catch (error) {
      heap.free(data);
      throw error;
    }
    arena.publish(record, SharedRecord.data, data);
    return describeActions(outline.entries, Buffer.from(arena.bytes(data, values.length)), this.references.identify);
  }

  private discard({ shape, data }: { shape: ActionShape; data: number }): void {
    this.references.release(shape, data);
    this.memory.reclaimer.retire(data);
  }
}
