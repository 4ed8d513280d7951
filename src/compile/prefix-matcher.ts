/** The lookup in a PrefixTrie, a burst at a time. */
import { TableRecord } from '../classify/records.js';
import type { MatchShape } from '../flow/shape.js';
import { get, put } from '../memory/access.js';
import { Probe } from '../memory/worker-record.js';
import { type I32, load8, load32, select } from '../wasm/expression.js';
import type { FunctionBuilder } from '../wasm/function.js';
import { Probes } from './key.js';

/** The cell under a child. A rule stays as it is: the load is then from the root, and is thrown away. */
function descend(f: FunctionBuilder, root: I32, from: I32, byte: I32): I32 {
  const cell = f.let('cell', from);
  return select(cell.and(1), load32(select(cell.and(1), cell.sub(1), root).add(byte.shl(2))), cell);
}

export function prefixMatcher(f: FunctionBuilder, shape: MatchShape, worker: I32, table: I32, stop: I32): void {
  const root = f.let('root', get(table, TableRecord.index));
  const probes = new Probes(f, shape, worker);
  const byte = (probe: I32, level: number): I32 => load8(probe, Probe.key.offset + level);

  // The first two levels are small enough to stay in the cache. The third and the rules have passes of their own, so that their misses overlap.
  probes.gather(table, stop, (probe, [address]) => {
    const first = load32(root.add(address.narrow().and(0xff).shl(2)));
    put(f, probe, Probe.candidate, descend(f, root, first, address.narrow().shr(8).and(0xff)));
  });
  probes.each((probe) => put(f, probe, Probe.candidate, descend(f, root, get(probe, Probe.candidate), byte(probe, 2))));
  probes.warm(0);
  probes.each((probe) => {
    const rule = f.let('rule', get(probe, Probe.candidate));
    f.if(rule.and(1), () => rule.set(load32(rule.sub(1).add(byte(probe, 3).shl(2)))));
    f.if(rule, () => probes.propose(probe, rule));
  });
}
