/** A capture's filter: one ternary rule, whose match is compiled into the code. */
import { type I32, load16, select, swap16 } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import { ModuleBuilder } from '../../codegen/wasm/module.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { Probe, WorkerRecord } from '../../memory/worker-record.js';
import { Probes } from './key.js';

export interface Filter {
  readonly shape: MatchShape;
  readonly match: Uint8Array;
}

/** 1 if a packet passes, whose key is in a probe if it `hasKey`. */
export function passes(f: FunctionBuilder, { shape, match }: Filter, probe: I32, hasKey: I32): I32 {
  const lane = (part: number, at: number): number => Buffer.from(match).readUInt16BE(part * shape.keySize + at);
  const matches = f.let('matches', hasKey);
  for (const { at: first, size } of shape.key) {
    // From the least significant lane up, so that the last one that differs from a bound decides.
    const [above, below] = [f.let('above', 1), f.let('below', 1)];
    for (let at = first + size - 2; at >= first; at -= 2) {
      const value = f.let('lane', swap16(load16(probe, Probe.key.offset + at)).and(lane(0, at)));
      above.set(select(value.eq(lane(1, at)), above, value.gt(lane(1, at))));
      below.set(select(value.eq(lane(2, at)), below, value.lt(lane(2, at))));
    }
    matches.set(matches.and(above).and(below));
  }
  return shape.inverted ? matches.isZero() : matches;
}

export function filterPart(filter: Filter): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  module.function('run', ['worker', 'packet', 'unused'], (f, worker, packet) => {
    const probes = new Probes(f, { ...filter.shape, inverted: undefined }, worker);
    f.store(4, worker, WorkerRecord.batch.offset, packet);
    probes.inspect();
    return passes(f, filter, worker.add(WorkerRecord.probes.offset), probes.isEmpty.isZero());
  });
  return module.encode();
}
