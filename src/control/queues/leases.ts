/**
 * An application thread remembers the numbers of shapes and RSS settings, and writes them into operations that the control
 * thread may see much later. So it gets each number under a lease, and the number keeps its meaning until the thread ends
 * that lease. api/lease-holder.ts is the other end.
 */

import type { RssState } from '../../flow/actions/rss.js';
import type { RuleShape } from '../../flow/shape/match.js';
import type { RssRecords } from '../actions/action-state.js';
import type { Pool, Pooled } from '../pool.js';
import type { RuleShapes } from '../rules/rule-shapes.js';

/** How many entries a lease may hold that no rule uses. */
const MOST_UNUSED = 256;
/** They are counted each time that it has grown by this many. */
const COUNT_EVERY = 64;

export interface Grant {
  readonly number: number;
  /** The lease holds much that is not in use, and the thread should change to a new one. */
  readonly isStale: boolean;
  /** How many shapes are in use in the whole forwarder. */
  readonly shapesInUse: number;
}

type Lease = Map<Pooled, Pool<Pooled>>;

export function leaseCalls(shapes: RuleShapes, rss: RssRecords) {
  const leases = new Map<number, Lease>();
  let serial = 0;

  function grant(id: number, pool: Pool<Pooled>, entry: Pooled): Grant {
    const lease = leases.get(id) as Lease;
    const isNew = !lease.has(entry);
    if (isNew) pool.lease(entry);
    lease.set(entry, pool);
    const isStale =
      isNew && lease.size % COUNT_EVERY === 0 && [...lease.keys()].filter(({ users }) => !users).length >= MOST_UNUSED;
    return { number: entry.number, isStale, shapesInUse: shapes.inUse };
  }

  return {
    openLease(): number {
      leases.set(++serial, new Map());
      return serial;
    },
    /** Has the shape compiled if it is new. */
    leaseShape: (lease: number, shape: RuleShape): Grant => grant(lease, shapes, shapes.define(shape)),
    leaseRss: (lease: number, state: RssState): Grant => grant(lease, rss.settings, rss.define(state)),
    endLease(id: number): void {
      for (const [entry, pool] of leases.get(id) as Lease) pool.endLease(entry);
      leases.delete(id);
    },
  };
}
