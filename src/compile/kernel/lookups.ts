/** Looks one packet up in each kind of match structure. The workers' matchers do the same for a burst, with vectors. */
import { Leaf, Link, NO_ENTRY, TreeRecord } from '../../classify/decision-tree.js';
import { Bucket, ExactIndex } from '../../classify/exact-table.js';
import { TREE_SHAPE } from '../../classify/five-tuple.js';
import { List } from '../../classify/records.js';
import { LEAF_RULES } from '../../classify/tree-plan.js';
import { Cells, Entry, entrySize, TupleRecord } from '../../classify/tuple.js';
import { anyOf, type I32, type I64, i32, load32, load64, min } from '../../codegen/expression.js';
import { call, type FunctionBuilder, type Label, type Routine, subroutine } from '../../codegen/function.js';
import type { MatchShape } from '../../flow/shape/match.js';
import { get, put } from '../../memory/access.js';
import { Probe } from '../../memory/worker-record.js';
import { indexedRule, keyShapeOf } from '../match/indexed-matcher.js';
import { gatherKey, keyDiffers, keyIn, outranks } from '../match/key.js';
import { hashKey } from '../match/key-hash.js';
import { cellOf, requireMatch, type TernaryShape } from '../match/ternary-matcher.js';
import { childOf, fiveTupleOf, targetOf } from '../match/tree-matcher.js';
import { PACKET, PROBE, subjectIn } from './frame.js';

/** Gives the best rule for the packet in the structure at `index`, or branches to `miss`. It need not find one that `winner` beats. */
export type Lookup = (f: FunctionBuilder, index: I32, winner: I32, miss: Label) => I32;

/** A packet that needs a longer search than these goes to the workers. */
const [MOST_PROBES, MOST_TUPLES, MOST_ENTRIES, MOST_TREE_STEPS] = [12, 512, 512, 64];
const [TUPLES_TO_A_CALL, ENTRIES_TO_A_CALL] = [8, 4];

/** A word as four lanes of 16 bits. */
const inEachLane = (value: number): bigint => BigInt(value) * 0x0001_0001_0001_0001n;
const [HIGH_BITS, LOW_BITS] = [inEachLane(0x8000), inEachLane(0x7fff)];

export function storeKey(f: FunctionBuilder, key: readonly I64[]): void {
  for (const [n, word] of key.entries()) f.store(8, PROBE, Probe.key.offset + n * 8, word);
}

/** One bit for each way that may have the tag, the lowest of them rightly. */
function matchingWays(f: FunctionBuilder, bucket: I32, tags: I64): I32 {
  const [first, second] = [0, 8].map((at) => {
    const differences = f.let('differences', load64(bucket, Bucket.tags.offset + at).xor(tags));
    return differences.sub(inEachLane(1)).and(differences.not()).and(HIGH_BITS);
  });
  // The multiplication gathers two bits from each lane into the top byte.
  return first.shr(15).or(second.shr(11)).mul(0x0100_0200_0400_0800n).shr(56).narrow();
}

/** The place of the lowest of eight bits, by a de Bruijn sequence. */
const lowestBit = (bits: I32): I32 =>
  i32(0x3457_2610)
    .shr(bits.and(i32(0).sub(bits)).mul(0x1d).and(0xe0).shr(3))
    .and(7);

const exactLookup =
  (shape: MatchShape): Lookup =>
  (f, index, _, miss) => {
    const key = gatherKey(subjectIn(f), shape, miss, f.giveUp);
    const ruleAt = (bucket: I32, way: I32): I32 =>
      load32(index.add(bucket).add(way.shl(2)), ExactIndex.buckets.offset + Bucket.rules.offset);
    // With no key there is one rule at most, in the first way of the first bucket.
    if (key.length === 0) return ruleAt(i32(0), i32(0));

    const hash = f.let('hash', hashKey(f, key));
    const tags = hash.or(1).and(0xffff).wide().mul(inEachLane(1));
    const bucket = f.let('bucket', hash.shr(get(index, ExactIndex.shift)).mul(Bucket.SIZE));
    const record = index.add(bucket).add(ExactIndex.buckets.offset);
    const [ways, rule] = [f.let('ways', matchingWays(f, record, tags)), f.let('rule', 0)];
    f.block((found) => {
      const tryWay = (): void => {
        rule.set(ruleAt(bucket, lowestBit(ways)));
        f.if(rule, () => found.goIf(keyDiffers(key, rule).isZero()));
        ways.set(ways.and(ways.sub(1)));
      };
      const nextBucket = (): void => {
        miss.goIf(get(record, Bucket.passed).isZero());
        bucket.set(bucket.add(Bucket.SIZE).and(get(index, ExactIndex.wrap)));
        ways.set(matchingWays(f, record, tags));
      };
      // The first try nearly always settles it, and outside the loop it has its values in registers.
      f.if(ways, tryWay, nextBucket);
      f.loop((again) => {
        f.if(ways, tryWay, nextBucket);
        again.go();
      }, MOST_PROBES);
    });
    return rule;
  };

const prefixLookup =
  (shape: MatchShape): Lookup =>
  (f, root, _, miss) => {
    const [address] = gatherKey(subjectIn(f), shape, miss, f.giveUp);
    const cell = f.let('cell', root.add(1));
    f.block((isRule) => {
      for (let level = 0; level < 4; level++) {
        cell.set(
          load32(
            cell.xor(1).add(
              address
                .narrow()
                .shr(level * 8)
                .and(0xff)
                .shl(2),
            ),
          ),
        );
        isRule.goIf(cell.and(1).isZero());
      }
    });
    return cell;
  };

const indexedLookup =
  (shape: MatchShape): Lookup =>
  (f, rules, _, miss) => {
    storeKey(f, gatherKey(subjectIn(f), keyShapeOf(shape), miss, f.giveUp));
    return indexedRule(f, shape, rules, PROBE, PACKET, miss);
  };

/** The probe's key, in lanes of the machine's byte order. */
const lanesOfKey = (f: FunctionBuilder, shape: Pick<MatchShape, 'keySize'>): I64[] =>
  keyIn(PROBE, shape).map((word) =>
    f.let(
      'lanes',
      word
        .and(inEachLane(0xff))
        .shl(8)
        .or(word.shr(8).and(inEachLane(0xff))),
    ),
  );

/** See `Entry`. Each lane's top bit is worked out apart, so that no borrow reaches the next lane. */
function outsideLanes(key: readonly I64[], entry: I32): I32 {
  return anyOf(
    key.map((lanes, n) => {
      const [mask, low, span] = [0, 16, 32].map((part) =>
        load64(entry, Entry.lanes.offset + (n >> 1) * 48 + (n & 1) * 8 + part),
      );
      const value = lanes.and(mask);
      const excess = value.or(HIGH_BITS).sub(low.and(LOW_BITS)).xor(value.xor(low).not().and(HIGH_BITS));
      const lowerPartFits = span.or(HIGH_BITS).sub(excess.and(LOW_BITS));
      return lowerPartFits
        .xor(lowerPartFits.xor(span).and(span.xor(excess)))
        .and(HIGH_BITS)
        .ne(HIGH_BITS);
    }),
  );
}

type Search = (f: FunctionBuilder, tuples: I32, winner: I32) => I32;

/** Each loop is in a routine of its own, so that the verifier's work for them adds up and does not multiply. */
function tupleSearch(shape: TernaryShape): Search {
  /** Returns the first entry that matches or ends the cell, or else the next to try plus 1. */
  const searchSome: Routine = {
    title: 'searchSome',
    parameterNames: ['entry'],
    body(f, first) {
      const key = lanesOfKey(f, shape);
      for (let n = 0; n < ENTRIES_TO_A_CALL; n++) {
        const entry = first.add(n * entrySize(shape.keySize));
        f.block((unmatched) => {
          f.if(get(entry, Entry.rule), () =>
            requireMatch(f, shape, PROBE, get(entry, Entry.rule), outsideLanes(key, entry), unmatched),
          );
          f.return(entry);
        });
      }
      return first.add(ENTRIES_TO_A_CALL * entrySize(shape.keySize) + 1);
    },
  };
  const searchOn: Routine = {
    title: 'searchOn',
    parameterNames: ['entry'],
    body(f, entry) {
      f.while(entry.and(1), () => entry.set(call(searchSome, entry.sub(1))), MOST_ENTRIES / ENTRIES_TO_A_CALL);
      return entry;
    },
  };
  const searchFew: Routine = {
    title: 'searchFew',
    parameterNames: ['tuples', 'first', 'winner'],
    body(f, tuples, first, winner) {
      const tryTuple = (at: I32, next: Label): void => {
        const tuple = f.let('tuple', load32(tuples.add(at.shl(2)), List.entries.offset));
        next.goIf(outranks(tuple, winner).isZero());
        const cells = f.let('cells', get(tuple, TupleRecord.cells));
        const cell = cellOf(f, shape, PROBE, tuple, cells, get(cells, Cells.shift));
        next.goIf(cell.isZero());
        const entry = f.let('entry', call(searchSome, cell));
        f.if(entry.and(1), () => entry.set(call(searchOn, entry)));
        f.if(get(entry, Entry.rule), () => f.if(outranks(entry, winner), () => winner.set(get(entry, Entry.rule))));
      };
      f.for(
        first,
        min(f.let('count', get(tuples, List.count)), first.add(TUPLES_TO_A_CALL)),
        1,
        tryTuple,
        TUPLES_TO_A_CALL,
      );
      return winner;
    },
  };
  const searchAll: Routine = {
    title: 'searchAll',
    parameterNames: ['tuples', 'first', 'winner'],
    body(f, tuples, first, winner) {
      const tryFew = (at: I32): void => winner.set(call(searchFew, tuples, at, winner));
      f.for(first, get(tuples, List.count), TUPLES_TO_A_CALL, tryFew, MOST_TUPLES / TUPLES_TO_A_CALL);
      return winner;
    },
  };
  return (f, tuples, winner) => {
    const best = f.let('best', call(searchFew, tuples, 0, winner));
    f.if(get(tuples, List.count).gt(TUPLES_TO_A_CALL), () => best.set(call(searchAll, tuples, TUPLES_TO_A_CALL, best)));
    return best;
  };
}

/** Shapes that differ only in how they get their keys share a search. */
const tupleSearches = new Map<string, Search>();

function ternaryLookup(shape: MatchShape): Lookup {
  const { keySize, inverted } = shape;
  const key = shape.key.flatMap(({ at, size, wideRange }) => (wideRange ? { at, size, wideRange } : []));
  const name = JSON.stringify([keySize, inverted, key]);
  const search = tupleSearches.get(name) ?? tupleSearch({ keySize, inverted, key });
  if (key.length === 0) tupleSearches.set(name, search);
  return (f, tuples, winner, miss) => {
    const fill = (keyless: Label): void => {
      storeKey(f, gatherKey(subjectIn(f), shape, keyless, f.giveUp));
      if (inverted) put(f, PROBE, Probe.tag, 1);
    };
    if (inverted) put(f, PROBE, Probe.tag, 0);
    if (inverted) f.block(fill);
    else fill(miss);
    return search(f, tuples, winner);
  };
}

/** The first entry of a leaf that the probe's key matches. */
const searchLeaf = subroutine('searchLeaf', ['leaf'], (f, leaf) => {
  const key = lanesOfKey(f, TREE_SHAPE);
  for (let n = 0; n < LEAF_RULES; n++) {
    const entry = f.let('entry', load32(leaf, Leaf.entries.offset + n * 4));
    f.block((outside) => {
      outside.goIf(outsideLanes(key, entry));
      f.return(entry);
    });
  }
  return NO_ENTRY;
});

export const treeLookup: Lookup = (f, tree, _, miss) => {
  storeKey(f, gatherKey(subjectIn(f), TREE_SHAPE, miss, f.giveUp, fiveTupleOf));
  const [link, best] = [f.let('link', get(tree, TreeRecord.root)), f.let('best', NO_ENTRY)];
  const leaveLeaf = (): void => {
    const leaf = f.let('leaf', targetOf(tree, link));
    best.set(min(searchLeaf(f, leaf), best));
    link.set(get(leaf, Leaf.next).mul(get(leaf, Leaf.nextBest).lt(best)));
  };
  f.while(
    link,
    () => f.if(link.and(Link.isLeaf), leaveLeaf, () => link.set(childOf(tree, PROBE, link))),
    MOST_TREE_STEPS,
  );
  miss.goIf(best.eq(NO_ENTRY));
  return get(best, Entry.rule);
};

const LOOKUPS = { exact: exactLookup, prefix: prefixLookup, ternary: ternaryLookup, indexed: indexedLookup };

export const lookupFor = (shape: MatchShape): Lookup => LOOKUPS[shape.method](shape);
