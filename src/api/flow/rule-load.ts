/** The rules that `weir flow-perf` measures with: one for each of many UDP flows, which counts and forwards. */
import type { Item } from '../../flow/items/index.js';
import type { SharedForwarder } from '../attachment.js';
import type { FlowQueue } from './flow-queue.js';
import type { Flows } from './flows.js';

export const LOAD_ACTIONS = [{ action: 'count' }, { action: 'represented_port', ethdev_port_id: 1 }] as const;

/** The 5-tuple of the nth flow. Any flow's pattern also serves as the template. */
export function loadPattern(n: number): Item[] {
  return [
    { item: 'eth' },
    { item: 'ipv4', src: 0x0a000001 + n, dst: 0x0b000001 + (n % 4093) },
    { item: 'udp', src: 1024 + (n % 60_000), dst: 5000 + (n % 7) },
  ];
}

export interface LoadShare {
  readonly first: number;
  readonly count: number;
  /** Without this, the rules are plain ones and each call waits. */
  readonly queued?: { readonly table: number; readonly queue: number; readonly batch: number };
  /** Counts finished operations. */
  readonly progress: Int32Array;
}

export interface LoadTask extends LoadShare {
  readonly forwarder: SharedForwarder;
}

export class RuleLoad {
  private readonly ids: Float64Array;
  private readonly queue?: FlowQueue;

  constructor(
    private readonly flow: Flows,
    private readonly share: LoadShare,
  ) {
    this.ids = new Float64Array(share.count);
    this.queue = share.queued && flow.queue(0, share.queued.queue);
  }

  insert(): void {
    const { flow, queue, ids } = this;
    const { first, queued } = this.share;
    this.each((n) => {
      const pattern = loadPattern(first + n);
      ids[n] =
        queue && queued
          ? queue.create(queued.table, { pattern }, POSTPONE)
          : flow.create(0, { transfer: true, pattern, actions: LOAD_ACTIONS });
    });
  }

  remove(): void {
    const { flow, queue, ids } = this;
    this.each((n) => (queue ? queue.destroy(ids[n], POSTPONE) : flow.destroy(0, ids[n])));
  }

  private each(operation: (n: number) => void): void {
    const { queue } = this;
    const { count, progress, queued: { batch = 256 } = {} } = this.share;
    for (let start = 0; start < count; start += batch) {
      const end = Math.min(count, start + batch);
      for (let n = start; n < end; n++) operation(n);
      queue?.push();
      const completions = queue?.pull(end === count ? queue.length : queue.length + batch - queue.size) ?? [];
      for (const { error } of completions) if (error) throw error;
      Atomics.add(progress, 0, end - start);
    }
  }
}

const POSTPONE = { postpone: true };
