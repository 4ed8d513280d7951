/** Comparing a key with a tuple space's `Entry`. */

import { Entry } from '../../classify/tuple.js';
import type { I32 } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import { load128, type V128 } from '../../codegen/vector.js';
import { Probe } from '../../memory/worker-record.js';

/** A probe's key, in 16-bit lanes of the machine's byte order. */
export const lanesOf = (f: FunctionBuilder, probe: I32, keySize: number): V128[] =>
  Array.from({ length: keySize / 16 }, (_, n) =>
    f.letVector('lanes', f.letVector('key', load128(probe, Probe.key.offset + n * 16)).swapBytes16()),
  );

export function outsideLanes(key: readonly V128[], entry: I32): I32 {
  const excess = key.map((lanes, n) => {
    const [mask, low, span] = [0, 16, 32].map((part) => load128(entry, Entry.lanes.offset + n * 48 + part));
    return lanes.and(mask).sub16(low).subSaturating16(span);
  });
  return excess.reduce((all, next) => all.or(next)).anyBit();
}
