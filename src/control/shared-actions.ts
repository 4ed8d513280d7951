/** Indirect actions: action data that is made apart from rules, and that rules point to. */
import type { Action } from '../flow/actions/index.js';
import { FlowError } from '../flow/errors.js';
import type { SharedAction } from '../flow/scope.js';
import type { ActionShape } from '../flow/shape.js';
import { SharedRecord } from '../memory/action-state.js';
import type { References, Resource } from './references.js';
import { plural, registries } from './registry.js';
import type { Workshop } from './workshop.js';

/** Actions that the calling thread has lowered. */
export interface LoweredActions {
  readonly actions: readonly Action[];
  readonly signature: string;
  readonly shape: ActionShape;
  readonly data: Uint8Array;
}

interface Entry {
  description: SharedAction;
  readonly shape: ActionShape;
  readonly record: number;
  users: number;
}

export class SharedActions implements Resource {
  readonly ofPort = registries<Entry>('indirect action');
  private readonly bySerial = new Map<number, Entry>();
  private readonly byRecord = new Map<number, Entry>();
  private serial = 0;

  constructor(
    private readonly workshop: Workshop,
    private readonly references: References,
  ) {}

  create(
    port: number,
    wanted: number | undefined,
    directions: SharedAction['directions'],
    lowered: LoweredActions,
  ): number {
    return this.ofPort(port).add(wanted, (id) => {
      const record = this.workshop.heap.allocate(SharedRecord.SIZE);
      try {
        this.fill(record, port, id, lowered);
      } catch (error) {
        this.workshop.heap.free(record);
        throw error;
      }
      const { actions, signature, shape } = lowered;
      const entry = {
        description: { id, serial: ++this.serial, actions, signature, directions },
        shape,
        record,
        users: 0,
      };
      this.bySerial.set(this.serial, entry);
      this.byRecord.set(record, entry);
      return entry;
    });
  }

  /** Replaces the data, and with it any counter or other state. */
  replace(port: number, id: number, lowered: LoweredActions): void {
    const entry = this.ofPort(port).get(id);
    if (lowered.signature !== entry.description.signature) {
      const names = entry.description.actions.map(({ action }) => action).join(' / ');
      throw new FlowError(
        'action',
        `an update can change the values of indirect action ${id}, but not what it is: ${names}`,
        { action: 0 },
      );
    }
    const old = this.inside(entry.record);
    this.fill(entry.record, port, id, lowered);
    this.discard(old);
    this.redescribe(port, id, lowered.actions);
  }

  /** Changes what the rules that are made from now on are told. */
  redescribe(port: number, id: number, actions: readonly Action[]): void {
    const entry = this.ofPort(port).get(id);
    entry.description = { ...entry.description, actions };
    this.workshop.catalogueChanged();
  }

  destroy(port: number, id: number): void {
    const { record, description } = this.ofPort(port).remove(id, ({ users }) => plural(users, 'rule'));
    this.discard(this.inside(record));
    this.workshop.reclaimer.retire(record);
    this.bySerial.delete(description.serial);
    this.byRecord.delete(record);
    this.workshop.catalogueChanged();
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

  inside(record: number): { shape: ActionShape; data: number } {
    return {
      shape: (this.byRecord.get(record) as Entry).shape,
      data: this.workshop.arena.get32(record, SharedRecord.data),
    };
  }

  private fill(record: number, port: number, id: number, { shape, data: values }: LoweredActions): void {
    const { heap, arena } = this.workshop;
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
  }

  private discard({ shape, data }: { shape: ActionShape; data: number }): void {
    this.references.release(shape, data);
    this.workshop.reclaimer.retire(data);
  }
}
