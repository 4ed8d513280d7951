/**
 * Puts one configuration in the place of another, and hands on the state of what is the same in both.
 *
 * Counters, quotas and connections change owner: both configurations point to the old block until no worker is in the
 * old one, so no packet goes uncounted. Timers and buckets are copied just before the switch.
 */

import type { ActionShape, Reference } from '../flow/steps.js';
import { Timer } from '../memory/action-state.js';
import type { Arena } from '../memory/arena.js';
import { MeterRecord } from '../qos/meter-records.js';
import type { FlowEngine } from './flow-engine.js';
import { eachCount } from './meters.js';
import { References } from './references.js';

/** Longer than any burst. A worker that is stalled for longer finishes its burst on what is left of the old rules. */
const PATIENCE_MILLISECONDS = 1000;

/** Rows of a port, an id in the old configuration and the id of the same thing in the new. */
export interface Heirs {
  readonly rules: readonly number[];
  readonly indirectActions: readonly number[];
}

interface Holder {
  readonly shape: ActionShape;
  readonly data: number;
}

function* pairsOf(old: FlowEngine, next: FlowEngine, heirs: Heirs): Generator<[Holder, Holder]> {
  const holders = {
    rules({ rules }: FlowEngine, port: number, id: number): Holder | undefined {
      const rule = rules.indexes[port].get(id);
      return rule ? { shape: rules.formOf(rule).actions, data: rule - rules.formOf(rule).actions.dataSize } : undefined;
    },
    indirectActions({ shared }: FlowEngine, port: number, id: number): Holder | undefined {
      const entry = shared.ofPort(port).find(id);
      return entry && shared.inside(entry.record);
    },
  };
  for (const kind of ['rules', 'indirectActions'] as const) {
    for (let rows = heirs[kind], at = 0; at < rows.length; at += 3) {
      const [from, to] = [holders[kind](old, rows[at], rows[at + 1]), holders[kind](next, rows[at], rows[at + 2])];
      if (from && to) yield [from, to];
    }
  }
}

/** The indexes in `u32` of the nth reference of a kind in each. A changed policy may have given one more than the other. */
function slotPairs(from: Holder, to: Holder, kind: Reference['kind']): [number, number][] {
  const [old, next] = [from, to].map(({ shape, data }) => References.slots(shape, data, kind));
  return old.slice(0, next.length).map((slot, n) => [slot, next[n]]);
}

/** The next packet cuts the tokens down to the new profile's buckets. */
const copyBuckets = (arena: Arena, from: number, to: number): void =>
  arena.copyWords(to, from, MeterRecord.profile.offset);

/** Afterwards the old one can be disposed of. If this throws, it is still in force. */
export function succeed(old: FlowEngine, next: FlowEngine, heirs: Heirs): void {
  const { arena, reclaimer } = old.workshop;
  const { u32 } = arena;
  try {
    next.calls.publishTrees();
  } catch (error) {
    old.calls.publishTrees();
    throw error;
  }

  // The old configuration will free the block that each of its slots names, so there it gets the heir's unused one.
  const spares: { slot: number; block: number }[] = [];
  for (const [from, to] of pairsOf(old, next, heirs)) {
    for (const kind of new Set(from.shape.references.map((reference) => reference.kind))) {
      for (const [giver, heir] of slotPairs(from, to, kind)) {
        if (kind === 'timer') arena.set64(u32[heir], Timer.lastHit, arena.get64(u32[giver], Timer.lastHit));
        if (kind === 'ownMeter') copyBuckets(arena, u32[giver], u32[heir]);
        if (kind !== 'counter' && kind !== 'quota' && kind !== 'connection') continue;
        spares.push({ slot: giver, block: u32[heir] });
        u32[heir] = u32[giver];
      }
    }
  }
  const oldMeters = new Map(old.calls.meterEntries().map((entry) => [`${entry.port} ${entry.id}`, entry]));
  const meters = next.calls.meterEntries().flatMap((heir) => {
    const giver = oldMeters.get(`${heir.port} ${heir.id}`);
    if (giver) copyBuckets(arena, giver.record, heir.record);
    return giver ? heir : [];
  });

  next.putInForce();
  reclaimer.synchronise(PATIENCE_MILLISECONDS);
  for (const { slot, block } of spares) u32[slot] = block;
  // A meter's counts are its record's less those that were cleared, so earlier ones count as a negative clearing.
  for (const heir of meters)
    heir.cleared = eachCount((name) => {
      const { hits, bytes } = old.calls.meterCounts(heir.port, heir.id, false)[name];
      return { hits: -hits, bytes: -bytes };
    });
}
