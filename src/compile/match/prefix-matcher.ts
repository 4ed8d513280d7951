/** The lookup in a PrefixTrie, a burst at a time. */
import { TableRecord } from '../../classify/records.js';
import { type I32, load8, load32, select } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { get, put } from '../../memory/access.js';
import { Probe } from '../../memory/worker-record.js';
import { Probes } from './key.js';

/** Makes a probe's candidate the address of the cell under a child. A rule is its own cell, which the probe's tag holds. */
function aim(f: FunctionBuilder, probe: I32, from: I32, byte: I32): void {
  const cell = f.let('cell', from);
  put(f, probe, Probe.tag, cell);
  put(f, probe, Probe.candidate, select(cell.and(1), cell.sub(1).add(byte.shl(2)), probe.add(Probe.tag.offset)));
}

export function prefixMatcher(f: FunctionBuilder, shape: MatchShape, worker: I32, table: I32, stop: I32): void {
  const root = f.let('root', get(table, TableRecord.index));
  const probes = new Probes(f, shape, worker);
  const byte = (probe: I32, level: number): I32 => load8(probe, Probe.key.offset + level);
  const cellOf = (probe: I32): I32 => load32(get(probe, Probe.candidate));

  // Each level's addresses are worked out a pass ahead. The shorter the loop that reads them, the more cache misses overlap.
  probes.gather(table, stop, (probe, [address]) =>
    aim(f, probe, load32(root.add(address.narrow().and(0xff).shl(2))), address.narrow().shr(8).and(0xff)),
  );
  probes.each((probe) => aim(f, probe, cellOf(probe), byte(probe, 2)));
  probes.each((probe) => put(f, probe, Probe.candidate, cellOf(probe)));
  probes.warm(0);
  probes.each((probe) => {
    const rule = f.let('rule', get(probe, Probe.candidate));
    f.if(rule.and(1), () => rule.set(load32(rule.sub(1).add(byte(probe, 3).shl(2)))));
    f.if(rule, () => probes.propose(probe, rule));
  });
}
