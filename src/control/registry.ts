import { FlowError } from '../flow/errors.js';

/** One port's objects of one kind, by the ids that users give them. */
export class Registry<T> {
  private readonly entries = new Map<number, T>();
  private highest = -1;

  constructor(
    private readonly port: number,
    /** As in "pattern template". */
    private readonly kind: string,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  /** An id that is left out is the highest in use plus 1, or if that is past `most` the highest that is free. */
  add(wanted: number | undefined, make: (id: number) => T, most = 2 ** 32 - 1): number {
    if (wanted === undefined && !this.entries.has(this.highest))
      this.highest = [...this.entries.keys()].reduce((a, b) => Math.max(a, b), -1);
    let id = wanted ?? Math.min(this.highest + 1, most);
    while (wanted === undefined && this.entries.has(id)) id--;
    if (this.entries.has(id))
      throw new FlowError('handle', `port ${this.port} already has ${this.kind} ${id}; destroy it first`);
    this.entries.set(id, make(id));
    this.highest = Math.max(this.highest, id);
    return id;
  }

  find(id: number): T | undefined {
    return this.entries.get(id);
  }

  get(id: number): T {
    const entry = this.entries.get(id);
    if (entry === undefined) throw new FlowError('handle', `port ${this.port} has no ${this.kind} ${id}`);
    return entry;
  }

  /** `usedBy` says what, if anything, keeps the entry from going. */
  remove(id: number, usedBy: (entry: T) => string | false | undefined = () => false): T {
    const entry = this.get(id);
    const user = usedBy(entry);
    if (user) throw new FlowError('state', `${this.kind} ${id} is in use by ${user}`);
    this.entries.delete(id);
    return entry;
  }

  /** By rising id. */
  describe<Description>(describe: (entry: T) => Description): Map<number, Description> {
    return new Map([...this.entries].sort(([a], [b]) => a - b).map(([id, entry]) => [id, describe(entry)]));
  }

  get ids(): number[] {
    return [...this.entries.keys()];
  }

  [Symbol.iterator](): Iterator<[number, T]> {
    return this.entries[Symbol.iterator]();
  }
}

/** A registry for each port, made when it is first wanted. */
export function registries<T>(kind: string): (port: number) => Registry<T> {
  const all: Registry<T>[] = [];
  return (port) => {
    all[port] ??= new Registry(port, kind);
    return all[port];
  };
}

export const plural = (count: number, noun: string): string | false =>
  count > 0 && `${count} ${noun}${count > 1 ? 's' : ''}`;
