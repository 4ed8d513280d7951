/** The lookup in a TupleSpace, a burst at a time. */

import { List, RuleRecord, TableRecord } from '../../classify/records.js';
import { Cells, Entry, entrySize, TupleRecord } from '../../classify/tuple.js';
import { type I32, load8, load32, load64 } from '../../codegen/expression.js';
import type { FunctionBuilder, Label } from '../../codegen/function.js';
import type { KeyField, MatchShape } from '../../flow/shape/match.js';
import { get, put } from '../../memory/access.js';
import { Probe, WorkerRecord } from '../../memory/worker-record.js';
import { lanesOf, outsideLanes } from './entries.js';
import { keyIn, outranks, Probes, setWinner, skipIfPassed, winnerAt } from './key.js';
import { hashKey } from './key-hash.js';

/** All that a search depends on, once it has the key. */
export interface TernaryShape extends Pick<MatchShape, 'keySize' | 'inverted'> {
  readonly key: readonly Omit<KeyField, 'layer' | 'field'>[];
}

/** The lanes hold only an outline of a range over a wide field. This compares it byte by byte with the rule's own ends. */
function checkWideRange(
  f: FunctionBuilder,
  field: TernaryShape['key'][0],
  keySize: number,
  probe: I32,
  rule: I32,
  outside: Label,
): void {
  const part = (n: number, at: I32): I32 => load8(rule.add(at), RuleRecord.match.offset + n * keySize);
  for (const end of [1, 2]) {
    f.block((inside) =>
      f.for(field.at, field.at + field.size, 1, (at) => {
        const byte = f.let('byte', load8(probe.add(at), Probe.key.offset).and(part(0, at)));
        (end === 1 ? outside : inside).goIf(byte.lt(part(end, at)));
        (end === 1 ? inside : outside).goIf(byte.gt(part(end, at)));
      }),
    );
  }
}

/** Branches unless the key in a probe matches a rule. `outsideEntry` compares its lanes with those of the rule's entry. */
export function requireMatch(
  f: FunctionBuilder,
  shape: TernaryShape,
  probe: I32,
  rule: I32,
  outsideEntry: I32,
  unmatched: Label,
): void {
  const requireInside = (outside: Label): void => {
    outside.goIf(outsideEntry);
    for (const field of shape.key) if (field.wideRange) checkWideRange(f, field, shape.keySize, probe, rule, outside);
  };
  if (!shape.inverted) requireInside(unmatched);
  else {
    f.block((outside) => {
      outside.goIf(get(probe, Probe.tag).isZero());
      requireInside(outside);
      unmatched.go();
    });
  }
}

/** The first entry of the cell that a probe's key belongs to, or 0. */
export function cellOf(f: FunctionBuilder, shape: TernaryShape, probe: I32, tuple: I32, cells: I32, shift: I32): I32 {
  const masked = keyIn(probe, shape).map((word, n) => word.and(load64(tuple, TupleRecord.mask.offset + n * 8)));
  return f.let('cell', load32(cells.add(hashKey(f, masked).shr(shift).shl(2)), Cells.cells.offset));
}

function searchCell(f: FunctionBuilder, shape: MatchShape, worker: I32, probe: I32, done: Label): void {
  const key = lanesOf(f, probe, shape.keySize);
  const entry = f.let('entry', get(probe, Probe.candidate));
  f.loop((next) => {
    const rule = f.let('rule', get(entry, Entry.rule));
    f.block((unmatched) => {
      requireMatch(f, shape, probe, rule, outsideLanes(key, entry), unmatched);
      const place = f.let('place', get(probe, Probe.place));
      done.goIf(outranks(entry, f.let('winner', winnerAt(place))).isZero());
      skipIfPassed(f, worker, place, entry, unmatched);
      setWinner(f, place, rule);
      done.go();
    });
    entry.increase(entrySize(shape.keySize));
    next.goIf(get(entry, Entry.rule));
  });
}

export function ternaryMatcher(f: FunctionBuilder, shape: MatchShape, worker: I32, table: I32, stop: I32): void {
  const probes = new Probes(f, shape, worker);
  probes.gather(table, stop, shape.inverted ? (probe) => put(f, probe, Probe.tag, 1) : undefined);
  f.if(probes.isEmpty, () => f.return(0));

  const tuples = f.let('tuples', get(table, TableRecord.index));
  const promising = f.let('promising', worker.add(WorkerRecord.spare.offset));
  f.for(tuples, tuples.add(get(tuples, List.count).shl(2)), 4, (at) => {
    const tuple = f.let('tuple', load32(at, List.entries.offset));
    const cells = f.let('cells', get(tuple, TupleRecord.cells));
    const shift = f.let('shift', get(cells, Cells.shift));
    const end = f.let('promisingEnd', promising);

    // Whether a probe is worth a search cannot be predicted, so this pass has no branch.
    probes.each((probe) => {
      const cell = cellOf(f, shape, probe, tuple, cells, shift);
      put(f, probe, Probe.candidate, cell);
      f.store(4, end, 0, probe);
      const winner = f.let('winner', winnerAt(get(probe, Probe.place)));
      end.increase(cell.ne(0).and(outranks(tuple, winner)).shl(2));
    });
    f.for(promising, end, 4, (next, done) => searchCell(f, shape, worker, f.let('probe', load32(next)), done));
  });
}
