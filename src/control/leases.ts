/**
 * An application thread remembers the numbers of forms and RSS settings, and writes them into operations that the control
 * thread may see much later. So it gets each number under a lease, and the number keeps its meaning until the thread ends
 * that lease. api/lessee.ts is the other end.
 */

import type { RssState } from '../flow/actions/rss.js';
import type { Form } from '../flow/shape.js';
import type { RssRecords } from './action-state.js';
import type { Forms } from './forms.js';
import type { Pool, Pooled } from './pool.js';

/** How many entries a lease may hold that no rule uses. */
const MOST_UNUSED = 256;
/** They are counted each time that it has grown by this many. */
const COUNT_EVERY = 64;

export interface Grant {
  readonly number: number;
  /** The lease holds much that is not in use, and the thread should change to a new one. */
  readonly isStale: boolean;
  /** How many forms are in use in the whole forwarder. */
  readonly formsInUse: number;
}

type Lease = Map<Pooled, Pool<Pooled>>;

export function leaseCalls(forms: Forms, rss: RssRecords) {
  const leases = new Map<number, Lease>();
  let serial = 0;

  function grant(id: number, pool: Pool<Pooled>, entry: Pooled): Grant {
    const lease = leases.get(id) as Lease;
    const isNew = !lease.has(entry);
    if (isNew) pool.lease(entry);
    lease.set(entry, pool);
    const isStale =
      isNew && lease.size % COUNT_EVERY === 0 && [...lease.keys()].filter(({ users }) => !users).length >= MOST_UNUSED;
    return { number: entry.number, isStale, formsInUse: forms.inUse };
  }

  return {
    openLease(): number {
      leases.set(++serial, new Map());
      return serial;
    },
    /** Has the form compiled if it is new. */
    leaseForm: (lease: number, form: Form): Grant => grant(lease, forms, forms.define(form)),
    leaseRss: (lease: number, state: RssState): Grant => grant(lease, rss.settings, rss.define(state)),
    endLease(id: number): void {
      for (const [entry, pool] of leases.get(id) as Lease) pool.endLease(entry);
      leases.delete(id);
    },
  };
}
