/**
 * Things that records name by a small number: compiled parts, shapes and RSS settings. Equal ones are made once. One that
 * nothing holds is kept as a spare, in case it is wanted again, until newer spares push it out and its number is reused.
 */
import type { FlowError } from '../flow/errors.js';

export interface Pooled {
  readonly number: number;
  readonly name: string;
  users: number;
  /** The application's threads that know its number: see leases.ts. */
  leases: number;
}

export interface PoolRules<Entry> {
  /** Numbers run from 1 to this. */
  readonly highest: number;
  readonly mostInUse: number;
  refusal(): FlowError;
  /** Told of each entry that goes. Its number is free once it is given to `recycle`. */
  evicted(entry: Entry): void;
}

export class Pool<Entry extends Pooled> {
  /** The entries that have users. */
  inUse = 0;
  /** Grows whenever one comes into use. */
  changes = 0;
  private readonly mostSpares = 256;
  private readonly byNumber: (Entry | undefined)[] = [undefined];
  private readonly byName = new Map<string, Entry>();
  /** Oldest first. */
  private readonly spares = new Set<Entry>();
  private readonly freeNumbers: number[] = [];

  constructor(private readonly rules: PoolRules<Entry>) {}

  at(number: number): Entry {
    return this.byNumber[number] as Entry;
  }

  get all(): Entry[] {
    return [...this.byName.values()];
  }

  /** Finds or makes an entry. If nothing holds it, it is the newest spare, so the caller has time to. */
  obtain(name: string, make: (pooled: Pooled) => Entry): Entry {
    const entry = this.byName.get(name) ?? this.add(name, make);
    this.spareIfUnheld(entry);
    return entry;
  }

  /** Throws if no other entry may come into use. */
  checkRoom(): void {
    if (this.inUse === this.rules.mostInUse) throw this.rules.refusal();
  }

  acquire(entry: Entry): Entry {
    if (entry.users === 0) {
      this.checkRoom();
      this.inUse++;
      this.changes++;
      if (entry.leases === 0) this.spares.delete(entry);
    }
    entry.users++;
    return entry;
  }

  release(entry: Entry): void {
    if (--entry.users > 0) return;
    this.inUse--;
    this.spareIfUnheld(entry);
  }

  lease(entry: Entry): void {
    entry.leases++;
    this.spares.delete(entry);
  }

  endLease(entry: Entry): void {
    entry.leases--;
    this.spareIfUnheld(entry);
  }

  recycle(number: number): void {
    this.freeNumbers.push(number);
  }

  private add(name: string, make: (pooled: Pooled) => Entry): Entry {
    const number = this.freeNumbers.at(-1) ?? this.byNumber.length;
    if (number > this.rules.highest) throw this.rules.refusal();
    const entry = make({ number, name, users: 0, leases: 0 });
    this.freeNumbers.pop();
    this.byNumber[number] = entry;
    this.byName.set(name, entry);
    return entry;
  }

  private spareIfUnheld(entry: Entry): void {
    if (entry.users + entry.leases > 0) return;
    this.spares.delete(entry);
    if (this.spares.add(entry).size <= this.mostSpares) return;
    const [oldest] = this.spares;
    this.spares.delete(oldest);
    this.byName.delete(oldest.name);
    this.byNumber[oldest.number] = undefined;
    this.rules.evicted(oldest);
  }
}
