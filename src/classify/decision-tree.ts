/** A decision tree as the workers read it: one block that never changes. tree-plan.ts has the design. */

import type { Arena } from '../memory/arena.js';
import type { Heap } from '../memory/heap.js';
import { alignUp, bytes, CACHE_LINE, layout } from '../memory/layout.js';
import { type Conditions, LANES } from './five-tuple.js';
import { Rank } from './records.js';
import { type Boxes, LEAF_RULES, planTree, type TreeNode, UnsuitableError } from './tree-plan.js';
import { Entry, entrySize, writeLane } from './tuple.js';

/** The nodes and leaves follow it, and then a copy of each rule's `Entry`, best first. So the lower address wins. */
export const TreeRecord = layout({
  /** Zeros: the node that the link 0 leads to, whose every link is 0 again. */
  end: bytes(CACHE_LINE, 4),
  root: 'u32',
});

/** `nextBest` is the best entry that `next` can lead to. A leaf with fewer entries repeats its last. */
export const Leaf = layout({ entries: bytes(LEAF_RULES * 4, 32), next: 'u32', nextBest: 'u32' });

/**
 * A link is 0, for the end, or these bit fields. A node is an array of links, and the link to it says which bits of the key
 * choose among them, so that a step takes one load from the tree.
 */
export const Link = {
  isLeaf: 1,
  upperHalf: 4,
  wholeByte: 32,
  BYTE_SHIFT: 6,
  OFFSET_SHIFT: 10,
  OFFSET_UNIT: Leaf.SIZE,
};
export const NO_ENTRY = 2 ** 32 - 1;
const MOST_NODE_BYTES = 2 ** (32 - Link.OFFSET_SHIFT) * Link.OFFSET_UNIT;

type Node = NonNullable<TreeNode>;

function boxesOf({ rules, masks, lows, highs }: Conditions): Boxes {
  const solid = new Uint8Array(rules.length).fill(1);
  const high = highs.map((end, at) => {
    const open = 0xffff & ~masks[at];
    if (open & (open + 1)) solid[Math.floor(at / LANES)] = 0;
    return end | open;
  });
  return { lanes: LANES, low: lows, high, solid };
}

/** Yields often, and returns the tree's block. It may throw an `UnsuitableError`. `keep` is told of the block as soon as there is one. */
export function* growTree(heap: Heap, conditions: Conditions, keep: (block: number) => void): Generator<void, number> {
  const [{ arena }, { rules, masks, lows, highs }] = [heap, conditions];
  const root = yield* planTree(boxesOf(conditions), { low: Array(LANES).fill(0), high: Array(LANES).fill(0xffff) });
  const { offsets, end } = yield* placeNodes(root);
  const [first, stride] = [alignUp(end, CACHE_LINE), entrySize(2 * LANES)];
  const block = heap.allocate(first + rules.length * stride);
  const entryAt = (rule: number): number => block + first + rule * stride;
  keep(block);
  for (const [n, rule] of rules.entries()) {
    arena.copyWords(entryAt(n), rule, Rank.priority.offset + Rank.priority.size);
    arena.set32(entryAt(n), Entry.rule, rule);
    for (let lane = 0, at = n * LANES; lane < LANES; lane++, at++)
      writeLane(arena, entryAt(n), lane, masks[at], lows[at], highs[at]);
    yield;
  }
  for (const [node, offset] of offsets) {
    writeNode(arena, block + offset, node, offsets, entryAt);
    yield;
  }
  arena.set32(block, TreeRecord.root, linkTo(root, offsets));
  return block;
}

/** Gives each node its offset in the block. */
function* placeNodes(root: TreeNode): Generator<void, { offsets: Map<Node, number>; end: number }> {
  const offsets = new Map<Node, number>(root ? [[root, 0]] : []);
  let end = alignUp(TreeRecord.SIZE, CACHE_LINE);
  for (const node of offsets.keys()) {
    const isLeaf = 'rules' in node;
    offsets.set(node, isLeaf ? end : alignUp(end, CACHE_LINE));
    end = (offsets.get(node) as number) + (isLeaf ? Leaf.SIZE : node.children.length * 4);
    if (end > MOST_NODE_BYTES) throw new UnsuitableError();
    for (const other of isLeaf ? [node.next] : new Set(node.children))
      if (other && !offsets.has(other)) offsets.set(other, 0);
    yield;
  }
  return { offsets, end };
}

function linkTo(node: TreeNode, offsets: Map<Node, number>): number {
  if (!node) return 0;
  const place = ((offsets.get(node) as number) / Link.OFFSET_UNIT) * 2 ** Link.OFFSET_SHIFT;
  if ('rules' in node) return place + Link.isLeaf;
  const byte = 2 * node.lane + (node.shift < 8 ? 1 : 0);
  return place + (byte << Link.BYTE_SHIFT) + (node.width === 8 ? Link.wholeByte : node.shift & Link.upperHalf);
}

function writeNode(
  arena: Arena,
  at: number,
  node: Node,
  offsets: Map<Node, number>,
  entryAt: (rule: number) => number,
): void {
  if (!('rules' in node)) {
    const { children } = node;
    for (let value = 0, link = 0; value < children.length; value++) {
      if (value === 0 || children[value] !== children[value - 1]) link = linkTo(children[value], offsets);
      arena.u32[(at >>> 2) + value] = link;
    }
    return;
  }
  for (let n = 0; n < LEAF_RULES; n++)
    arena.u32[(at >>> 2) + n] = entryAt(node.rules[Math.min(n, node.rules.length - 1)]);
  arena.set32(at, Leaf.next, linkTo(node.next, offsets));
  arena.set32(at, Leaf.nextBest, node.next ? entryAt(node.next.best) : NO_ENTRY);
}
