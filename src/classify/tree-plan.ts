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
const GROWTH = 12;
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
  readonly cut?: Cut;
  /** The rules that would be in every child get their own tree. */
  readonly apart?: boolean;
}

/** Roughly what it takes to search this many rules, in leaves. */
const costOf = (rules: number): number => (rules === 0 ? 0 : Math.max(1, rules / LEAF_RULES) ** 0.25);

const isPinnedAbove = ({ low, high }: Region, { lane, shift, width }: Cut): boolean =>
  low[lane] >> (shift + width) === high[lane] >> (shift + width);

function cutsOf({ low, high }: Region, width: 4 | 8): Cut[] {
  const cuts: Cut[] = [];
  for (let lane = 0; lane < low.length; lane++)
    for (let shift = 0; shift < 16 && low[lane] >> shift !== high[lane] >> shift; shift += width)
      cuts.push({ lane, shift, width });
  return cuts;
}

/** The region of the children from one to another. It stays as it is if that is no interval. */
function narrowed(region: Region, cut: Cut, from: number, to: number): Region {
  const { lane, shift, width } = cut;
  if (!isPinnedAbove(region, cut)) return region;
  const above = (region.low[lane] >> (shift + width)) << width;
  return {
    low: region.low.with(lane, Math.max(region.low[lane], (above | from) << shift)),
    high: region.high.with(lane, Math.min(region.high[lane], (((above | to) + 1) << shift) - 1)),
  };
}

/** Past any of these the tree would be no quicker than the tuple space, or would take too long to make. */
const MOST_DEPTH = 48;
const MOST_IN_ORDER = 16 * LEAF_RULES;
const MOST_LOOKS_AT_A_RULE = 400;

export class UnsuitableError extends Error {}

class Planner {
  private looks = 0;
  /** Set by `span`. */
  private first = 0;
  private last = 0;
  private readonly changes = new Int32Array(257);
  private readonly edges = new Uint8Array(257);

  constructor(private readonly boxes: Boxes) {}

  /** `room` is how many rules its leaves may have together, and `next` is where they lead. */
  *plan(given: readonly number[], region: Region, room: number, next: TreeNode, depth = 0): Generator<void, TreeNode> {
    const rules = this.visible(given, region);
    this.looks += given.length + 1;
    if (this.looks > MOST_LOOKS_AT_A_RULE * Math.max(this.boxes.solid.length, SMALL_SET)) throw new UnsuitableError();
    if (rules.length <= LEAF_RULES || depth === MOST_DEPTH) return inOrder(rules, next);
    yield;
    const { cut, apart } = this.choose(rules, region, room);
    if (!cut) return inOrder(rules, next);

    const { lists, others } = this.share(rules, region, cut, apart);
    const copies = [...new Set(lists), others].reduce((sum, { length }) => sum + (length > LEAF_RULES ? length : 0), 1);
    const after = yield* this.plan(others, region, (room * others.length) / copies, next, depth + 1);
    const children: TreeNode[] = [];
    for (let from = 0, to = 0; from < lists.length; from = ++to) {
      while (lists[to + 1] === lists[from]) to++;
      const child = yield* this.plan(
        lists[from],
        narrowed(region, cut, from, to),
        (room * lists[from].length) / copies,
        after,
        depth + 1,
      );
      for (let value = from; value <= to; value++) children.push(child);
    }
    return { ...cut, children, best: Math.min(rules[0], next?.best ?? rules[0]) };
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

  /** Finds the first and the last child that a rule reaches, and returns whether those are most of the region's. */
  private span(rule: number, region: Region, { lane, shift, width }: Cut): boolean {
    const { lanes, low, high } = this.boxes;
    const from = Math.max(low[rule * lanes + lane], region.low[lane]) >> shift;
    const to = Math.min(high[rule * lanes + lane], region.high[lane]) >> shift;
    const mask = (1 << width) - 1;
    const isFixedAbove = from >> width === to >> width;
    this.first = isFixedAbove ? from & mask : 0;
    this.last = isFixedAbove ? to & mask : mask;
    return 2 * (this.last - this.first) > Math.min(mask, (region.high[lane] >> shift) - (region.low[lane] >> shift));
  }

  /** The cut that leaves a packet the least to do. There is none if searching in order is as quick. */
  private choose(rules: readonly number[], region: Region, room: number): Choice {
    const { changes, edges } = this;
    const allowed = Math.max(LEAST_GROWTH * rules.length, room * SHARE);
    let [best, least]: [Choice, number] = [{}, Math.ceil(rules.length / LEAF_RULES) + 0.01];
    for (const cut of cutsOf(region, rules.length < FEWEST_FOR_A_BYTE ? 4 : 8)) {
      const size = 1 << cut.width;
      let wide = 0;
      changes.fill(0, 0, size + 1);
      edges.fill(0, 0, size + 1);
      for (const rule of rules) {
        if (this.span(rule, region, cut)) wide++;
        else {
          changes[this.first]++;
          changes[this.last + 1]--;
          edges[this.first] = edges[this.last + 1] = 1;
        }
      }
      let [children, copies, squares] = [0, 0, 0];
      for (let value = 0, count = 0; value < size; value++) {
        count += changes[value];
        if (value > 0 && !edges[value]) continue;
        children++;
        copies += count;
        squares += count * count;
      }
      if (copies === 0 || copies > allowed) continue;
      const expected = squares / copies;
      const isWorthCopying =
        copies + wide * children <= allowed &&
        (expected + wide < MOST_KEPT * rules.length || rules.length <= 4 * LEAF_RULES);
      // A cut that leaves a child with every rule helps only if it narrows that child's region.
      const helps = expected + wide < rules.length || isPinnedAbove(region, cut);
      const together = isWorthCopying && helps ? costOf(expected + wide) : Number.POSITIVE_INFINITY;
      const cost = Math.min(together, wide > 0 ? costOf(expected) + costOf(wide) : together);
      if (cost < least) [best, least] = [{ cut, apart: cost !== together }, cost];
    }
    return best;
  }

  /** The rules of each child, and those that are kept apart. Neighbours that have the same share one list. */
  private share(
    rules: readonly number[],
    region: Region,
    cut: Cut,
    apart?: boolean,
  ): { lists: number[][]; others: number[] } {
    const edges = new Uint8Array(257).fill(1, 0, 1);
    const [lists, others]: [number[][], number[]] = [[], []];
    for (const rule of rules) {
      this.span(rule, region, cut);
      edges[this.first] = edges[this.last + 1] = 1;
    }
    for (let value = 0; value < 1 << cut.width; value++) lists.push(edges[value] ? [] : lists[value - 1]);
    for (const rule of rules) {
      if (this.span(rule, region, cut) && apart) others.push(rule);
      else for (let value = this.first; value <= this.last; value++) if (edges[value]) lists[value].push(rule);
    }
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
