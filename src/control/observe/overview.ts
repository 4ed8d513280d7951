/** A bounded picture of a forwarder at work, for metrics and live views. */
import type { ColorName } from '../../memory/packet.js';
import type { NodeCounts } from '../qos/schedulers.js';
import type { RuleCount } from '../rules/rule-calls.js';

/** Of each kind of object that a forwarder can have very many of. */
export const MOST_SHOWN = 64;

export interface WorkerLoad {
  name: string;
  /** Spent spinning or asleep. */
  idleSeconds: number;
  /** Turns of its loop that moved packets, and how many they moved. */
  bursts: number;
  packets: number;
}

export interface Overview {
  workers: WorkerLoad[];
  /** Those with the most hits. */
  rules: RuleCount[];
  /** The oldest, with their packets. */
  meters: ({ port: number; id: number } & Record<ColorName | 'dropped', number>)[];
  /** The first, each before its children. */
  nodes: ({ port: number; id: number; level: number } & NodeCounts)[];
}

/** From rows of port, id, hits and bytes. */
export function busiest(rows: Float64Array): RuleCount[] {
  const best: RuleCount[] = [];
  for (let at = 0; at < rows.length; at += 4) {
    if (best.length === MOST_SHOWN && rows[at + 2] <= best[MOST_SHOWN - 1].hits) continue;
    best.push({ port: rows[at], id: rows[at + 1], hits: rows[at + 2], bytes: rows[at + 3] });
    best.sort((a, b) => b.hits - a.hits).splice(MOST_SHOWN);
  }
  return best;
}
