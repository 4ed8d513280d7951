import { load16, select, swap16 } from '../../codegen/expression.js';
import { ModuleBuilder } from '../../codegen/wasm/module.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { Probe, WorkerRecord } from '../../memory/worker-record.js';
import { Probes } from './key.js';

/** A part that says whether a packet matches one ternary rule, whose match is compiled into it. */
export function filterPart(shape: MatchShape, match: Uint8Array): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  const lane = (part: number, at: number): number => Buffer.from(match).readUInt16BE(part * shape.keySize + at);
  module.function('run', ['worker', 'packet', 'unused'], (f, worker, packet) => {
    const probes = new Probes(f, { ...shape, inverted: undefined }, worker);
    f.store(4, worker, WorkerRecord.batch.offset, packet);
    probes.inspect();
    const matches = f.let('matches', probes.isEmpty.isZero());
    for (const { at: first, size } of shape.key) {
      // From the least significant lane up, so that the last one that differs from a bound decides.
      const [above, below] = [f.let('above', 1), f.let('below', 1)];
      for (let at = first + size - 2; at >= first; at -= 2) {
        const value = f.let(
          'lane',
          swap16(load16(worker, WorkerRecord.probes.offset + Probe.key.offset + at)).and(lane(0, at)),
        );
        above.set(select(value.eq(lane(1, at)), above, value.gt(lane(1, at))));
        below.set(select(value.eq(lane(2, at)), below, value.lt(lane(2, at))));
      }
      matches.set(matches.and(above).and(below));
    }
    return shape.inverted ? matches.isZero() : matches;
  });
  return module.encode();
}
