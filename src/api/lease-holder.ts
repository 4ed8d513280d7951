/** The numbers by which one thread's operations name shapes and RSS settings: see control/queues/leases.ts. */
import type { Grant } from '../control/queues/leases.js';
import type { RssState } from '../flow/actions/rss.js';
import type { RuleShape } from '../flow/shape/match.js';
import type { Connection } from './connection.js';
import type { OperationRing } from './flow/operation-ring.js';

interface OldLease {
  readonly id: number;
  /** For each ring, whether the operations that were written under the lease have left it. */
  readonly checkpoints: readonly (() => boolean)[];
}

export class LeaseHolder {
  /** Whether it is time to `renew`. */
  isStale = false;
  /** As last heard. */
  shapesInUse = 0;
  private id?: number;
  private shapes = new WeakMap<RuleShape, number>();
  private readonly settings = new Map<string, number>();
  private lastShape?: RuleShape;
  private lastNumber = 0;
  private rings: OperationRing<unknown>[] = [];
  private old: OldLease[] = [];

  constructor(private readonly connection: Connection) {}

  /** Every ring that the numbers may be written into must be given here. */
  follow<Ring extends OperationRing<unknown>>(ring: Ring): Ring {
    this.rings = [...this.rings.filter(({ isClosed }) => !isClosed), ring];
    return ring;
  }

  /** Has the shape compiled if it is new. */
  shapeNumber(shape: RuleShape): number {
    if (shape === this.lastShape) return this.lastNumber;
    let number = this.shapes.get(shape);
    if (number === undefined) {
      number = this.ask((lease) => this.connection.call('leaseShape', lease, shape));
      this.shapes.set(shape, number);
    }
    this.lastShape = shape;
    this.lastNumber = number;
    return number;
  }

  rssNumber(state: RssState): number {
    const key = JSON.stringify(state);
    if (!this.settings.has(key))
      this.settings.set(
        key,
        this.ask((lease) => this.connection.call('leaseRss', lease, state)),
      );
    return this.settings.get(key) as number;
  }

  /** No number that was given before may be used after this. Those that are in the rings stay good. */
  renew(): void {
    if (this.id === undefined) return;
    this.old.push({ id: this.id, checkpoints: this.rings.map((ring) => ring.checkpoint()) });
    [this.id, this.isStale, this.shapes, this.lastShape] = [undefined, false, new WeakMap(), undefined];
    this.settings.clear();
    this.endOldLeases();
  }

  private ask(request: (lease: number) => Grant): number {
    this.endOldLeases();
    this.id ??= this.connection.call('openLease');
    try {
      const { number, isStale, shapesInUse } = request(this.id);
      this.isStale ||= isStale;
      this.shapesInUse = shapesInUse;
      return number;
    } catch (error) {
      // What has run out may be what this lease holds.
      this.isStale = true;
      throw error;
    }
  }

  private endOldLeases(): void {
    const over = this.old.filter(({ checkpoints }) => checkpoints.every((isPassed) => isPassed()));
    this.old = this.old.filter((lease) => !over.includes(lease));
    for (const { id } of over) this.connection.call('endLease', id);
  }
}
