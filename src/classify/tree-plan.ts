/**
 * Plans a decision tree for a fixed set of rules.
 *
 * A node cuts by one byte or half a byte of the key, and a leaf has a few rules that are all compared. Rules that do not
 * fix the bits of a cut are copied into every child while there is room for that. Otherwise they get a tree of their own,
 * which a lookup goes on to after the child's. So each leaf has one successor, and a lookup needs no stack.
 */

export const LEAF_RULES = 4;
/** Nodes with fewer rules cut by half a byte, which takes one cache line. */
const FEWEST_FOR_A_BYTE = 12;
/** The leaves may have this many copies of each rule, and a small set as many copies as one of this size. */
const GROWTH = 5;
const SMALL_SET = 4000;
/** The share of its room that one node may use. */
const SHARE = 0.5;

/** Even with no room left, a range that spans a few children must be allowed to. */
const LEAST_GROWTH = 1.3;
/** A cut that leaves a child more than this share of many rules only makes the tree deep. */
const MOST_KEPT = 0.7;

/** The keys that can reach a node lie inside it. It has the least and the greatest value of each 16-bit lane. */
export interface Region {
  readonly low: number[];
  readonly high: number[];
}

/** For each rule, best first, the region of the keys that it matches. */
export interface Boxes {
  readonly lanes: number;
  readonly low: Uint16Array;
  readonly high: Uint16Array;
  /** Whether a rule matches every key in its box. */
  readonly solid: Uint8Array;
}

export interface Cut {
  readonly lane: number;
  readonly shift: number;
  readonly width: 4 | 8;
}

/** Undefined is the end of a lookup. `best` is the first rule that a lookup can still find from a node on. */
export type TreeNode =
  | { readonly best: number; readonly rules: readonly number[]; readonly next: TreeNode }
  | (Cut & { readonly best: number; readonly children: readonly TreeNode[] })
  | undefined;

interface Choice {
  cut?: Cut;
  /** The wide rules get their own tree. */
  apart: boolean;
  cost: number;
}

/** Roughly what it takes to search this many rules, in leaves. */
const costOf = (rules: number): number => (rules === 0 ? 0 : Math.sqrt(Math.sqrt(Math.max(1, rules / LEAF_RULES))));

const isPinnedAbove = ({ low, high }: Region, { lane, shift, width }: Cut): boolean =>
  low[lane] >> (shift + width) === high[lane] >> (shift + width);

/** The region of the children from one to another. It stays as it is if that is no interval. */
function narrowed(region: Region, cut: Cut, from: number, to: number): Region {
  const { lane, shift, width } = cut;
  if (!isPinnedAbove(region, cut)) return region;
  const above = (region.low[lane] >> (shift + width)) << width;
  const { low, high } = { low: region.low.slice(), high: region.high.slice() };
  low[lane] = Math.max(low[lane], (above | from) << shift);
  high[lane] = Math.min(high[lane], (((above | to) + 1) << shift) - 1);
  return { low, high };
}

/** Past any of these the tree would be no quicker than the tuple space, or would take too long to make. */
const MOST_DEPTH = 48;
const MOST_IN_ORDER = 16 * LEAF_RULES;
const MOST_LOOKS_AT_A_RULE = 400;

export class UnsuitableError extends Error {}

class Planner {
  private looks = 0;
  /** By a rule's place among those of the node in hand. */
  private readonly from: Int32Array;
  private readonly to: Int32Array;
  private readonly first: Int32Array;
  private readonly last: Int32Array;
  /** By child, the rules that begin there and that ended just before. Zeros between calls. */
  private readonly starts = new Int32Array(257);
  private readonly ends = new Int32Array(257);

  constructor(private readonly boxes: Boxes) {
    [this.from, this.to, this.first, this.last] = [0, 1, 2, 3].map(() => new Int32Array(boxes.solid.length));
  }

  /** `room` is how many rules its leaves may have together, and `next` is where they lead. */
  *plan(given: readonly number[], region: Region, room: number, next: TreeNode, depth = 0): Generator<void, TreeNode> {
    const rules = this.visible(given, region);
    this.looks += given.length + 1;
    if (this.looks > MOST_LOOKS_AT_A_RULE * Math.max(this.boxes.solid.length, SMALL_SET)) throw new UnsuitableError();
    if (rules.length <= LEAF_RULES || depth === MOST_DEPTH) return inOrder(rules, next);
    if (rules.length > MOST_IN_ORDER) yield;
    const { cut, apart } = this.choose(rules, region, room);
    if (!cut) return inOrder(rules, next);

    const { lists, others } = this.share(rules, region, cut, apart);
    const copies = [...new Set(lists), others].reduce((sum, { length }) => sum + (length > LEAF_RULES ? length : 0), 1);
    const after = yield* this.plan(others, region, (room * others.length) / copies, next, depth + 1);
    const children: TreeNode[] = [];
    for (let from = 0, to = 0; from < lists.length; from = ++to) {
      while (lists[to + 1] === lists[from]) to++;
      const list = lists[from];
      const child =
        list.length <= LEAF_RULES
          ? inOrder(list, after)
          : yield* this.plan(list, narrowed(region, cut, from, to), (room * list.length) / copies, after, depth + 1);
      for (let value = from; value <= to; value++) children.push(child);
    }
    return {
      lane: cut.lane,
      shift: cut.shift,
      width: cut.width,
      children,
      best: Math.min(rules[0], next?.best ?? rules[0]),
    };
  }

  /** Without those behind one that matches the whole region. */
  private visible(rules: readonly number[], region: Region): readonly number[] {
    const { lanes, low, high, solid } = this.boxes;
    for (let n = 0; n < rules.length; n++) {
      let [lane, at] = [0, rules[n] * lanes];
      while (lane < lanes && low[at] <= region.low[lane] && high[at++] >= region.high[lane]) lane++;
      if (lane === lanes && solid[rules[n]]) return rules.slice(0, n + 1);
    }
    return rules;
  }

  /** Puts in `from` and `to` what each rule has of one lane of a region. Returns whether the rules differ in it. */
  private clip(rules: readonly number[], region: Region, lane: number): boolean {
    const { boxes, from, to } = this;
    let differences = 0;
    for (let n = 0; n < rules.length; n++) {
      from[n] = Math.max(boxes.low[rules[n] * boxes.lanes + lane], region.low[lane]);
      to[n] = Math.min(boxes.high[rules[n] * boxes.lanes + lane], region.high[lane]);
      differences |= (from[n] ^ from[0]) | (to[n] ^ to[0]);
    }
    return differences !== 0;
  }

  /**
   * Puts in `first` and `last` the children that each clipped rule reaches. A rule for which they are further apart than the
   * result is wide: it is in most of the region's children.
   */
  private spread(count: number, region: Region, { lane, shift, width }: Cut): number {
    const { from, to, first, last } = this;
    const mask = (1 << width) - 1;
    for (let n = 0; n < count; n++) {
      const isFixedAbove = (from[n] ^ to[n]) >> (shift + width) === 0;
      first[n] = isFixedAbove ? (from[n] >> shift) & mask : 0;
      last[n] = isFixedAbove ? (to[n] >> shift) & mask : mask;
    }
    return Math.min(mask, (region.high[lane] >> shift) - (region.low[lane] >> shift)) >> 1;
  }

  /** The cut that leaves a packet the least to do. There is none if searching in order is as quick. */
  private choose(rules: readonly number[], region: Region, room: number): Choice {
    const width = rules.length < FEWEST_FOR_A_BYTE ? 4 : 8;
    const best: Choice = { cut: undefined, apart: false, cost: Math.ceil(rules.length / LEAF_RULES) + 0.01 };
    for (let lane = 0; lane < this.boxes.lanes; lane++) {
      if (!this.clip(rules, region, lane)) continue;
      for (let shift = 0; shift < 16 && region.low[lane] >> shift !== region.high[lane] >> shift; shift += width)
        this.weigh(
          { lane, shift, width },
          rules.length,
          region,
          Math.max(LEAST_GROWTH * rules.length, room * SHARE),
          best,
        );
    }
    return best;
  }

  /** Makes a cut the best, if it is. Its children may have `allowed` rules together. */
  private weigh(cut: Cut, count: number, region: Region, allowed: number, best: Choice): void {
    const { first, last, starts, ends } = this;
    const narrow = this.spread(count, region, cut);
    let wide = 0;
    for (let n = 0; n < count; n++) {
      if (last[n] - first[n] > narrow) wide++;
      else {
        starts[first[n]]++;
        ends[last[n] + 1]++;
      }
    }
    if (wide === count) return;
    let children = 0;
    let copies = 0;
    let squares = 0;
    for (let value = 0, held = 0, size = 1 << cut.width; value <= size; value++) {
      if (value > 0 && (starts[value] | ends[value]) === 0) continue;
      held += starts[value] - ends[value];
      starts[value] = ends[value] = 0;
      children++;
      copies += held;
      squares += held * held;
    }
    if (copies > allowed) return;
    // The size of the child that a packet for a random rule goes to.
    const expected = squares / copies;
    const isWorthCopying =
      copies + wide * children <= allowed && (expected + wide < MOST_KEPT * count || expected + wide <= LEAF_RULES);
    // A cut that leaves a child with every rule helps only if it narrows that child's region.
    const helps = expected + wide < count || isPinnedAbove(region, cut);
    const together = isWorthCopying && helps ? costOf(expected + wide) : Number.POSITIVE_INFINITY;
    const cost = Math.min(together, wide > 0 ? costOf(expected) + costOf(wide) : together);
    if (cost < best.cost) Object.assign(best, { cut, apart: cost !== together, cost });
  }

  /** The rules of each child, and those that are kept apart. Neighbours that have the same share one list. */
  private share(
    rules: readonly number[],
    region: Region,
    cut: Cut,
    apart: boolean,
  ): { lists: number[][]; others: number[] } {
    const { first, last } = this;
    const [lists, others]: [number[][], number[]] = [Array(1 << cut.width), []];
    this.clip(rules, region, cut.lane);
    const narrow = this.spread(rules.length, region, cut);
    const isApart = (n: number): boolean => apart && last[n] - first[n] > narrow;
    lists[0] = [];
    for (let n = 0; n < rules.length; n++) {
      if (isApart(n)) continue;
      lists[first[n]] ??= [];
      if (last[n] + 1 < lists.length) lists[last[n] + 1] ??= [];
    }
    for (let n = 0; n < rules.length; n++) {
      if (isApart(n)) others.push(rules[n]);
      else for (let value = first[n]; value <= last[n]; value++) lists[value]?.push(rules[n]);
    }
    for (let value = 1; value < lists.length; value++) lists[value] ??= lists[value - 1];
    return { lists, others };
  }
}

function inOrder(rules: readonly number[], last: TreeNode): TreeNode {
  if (rules.length > MOST_IN_ORDER) throw new UnsuitableError();
  let next = last;
  for (let at = Math.floor((rules.length - 1) / LEAF_RULES) * LEAF_RULES; at >= 0; at -= LEAF_RULES)
    next = { rules: rules.slice(at, at + LEAF_RULES), next, best: Math.min(rules[at], next?.best ?? rules[at]) };
  return next;
}

/** It yields often, so that the work can be spread out. It may throw an `UnsuitableError`. */
export const planTree = (boxes: Boxes, region: Region): Generator<void, TreeNode> =>
  new Planner(boxes).plan([...boxes.solid.keys()], region, GROWTH * Math.max(boxes.solid.length, SMALL_SET), undefined);
