/**
 * The classifier for IPv4 routes: a trie with one level for each byte of the address.
 *
 * A node is 256 cells. A cell holds a child (its address plus 1), or the best rule that covers the cell, or 0. "Best" is
 * by rank, as everywhere, so routes get longest-prefix order from their priorities. A change writes each cell at most
 * once, straight from its old value to its new one, so readers need no lock.
 *
 * A node takes 1 KB, so this suits prefixes that cluster, as real routes do. IPv6's would not, and go to a TupleSpace.
 * Nodes are not compressed, because a lookup would then touch several cache lines of each.
 */
import type { Arena } from '../memory/arena.js';
import { type Classifier, type ClassifierContext, compareRanks } from './classifier.js';
import { RuleRecord, TableRecord } from './records.js';

const NODE_SIZE = 256 * 4;
export const LENGTH_BYTE = 7;

/** The writer's own view of a node. */
interface Node {
  /** An index in `u32`. */
  readonly cells: number;
  /** Those whose prefixes end in this node: 510 at most. */
  readonly rules: number[];
  children?: Map<number, Node>;
}

export class PrefixTrie implements Classifier {
  private readonly arena: Arena;
  private readonly root: Node;

  constructor(
    private readonly context: ClassifierContext,
    table: number,
  ) {
    this.arena = context.heap.arena;
    this.root = this.createNode(0);
    this.arena.publish(table, TableRecord.index, this.root.cells * 4);
  }

  add(rule: number): number {
    const twin = this.find(rule);
    if (twin) return twin;
    const node = this.pathTo(rule, true).at(-1) as Node;
    node.rules.push(rule);
    this.paint(node, rule, rule, (other) => compareRanks(this.arena, rule, other) < 0);
    return 0;
  }

  find(rule: number): number {
    const match = RuleRecord.match.offset;
    return (
      this.pathTo(rule)[this.level(rule)]?.rules.find((other) =>
        this.arena.sameWords(other + match, rule + match, 8),
      ) ?? 0
    );
  }

  replace(rule: number, twin: number): void {
    const node = this.pathTo(rule).at(-1) as Node;
    node.rules.push(twin);
    this.paint(node, twin, twin, (other) => compareRanks(this.arena, twin, other) < 0);
    this.remove(rule);
  }

  /** Each cell that the rule held goes to the best other rule that covers it, whether its prefix is shorter or longer. */
  remove(rule: number): void {
    const path = this.pathTo(rule);
    const node = path.at(-1) as Node;
    node.rules.splice(node.rules.indexOf(rule), 1);
    const heirs = [...path.flatMap(({ rules }) => rules), ...this.rulesBelow(node, ...this.span(rule))]
      .filter((other) => this.overlap(rule, other))
      .sort((a, b) => compareRanks(this.arena, a, b));
    for (const heir of [...heirs, 0]) {
      const narrower = heir && this.length(heir) > this.length(rule) ? heir : rule;
      this.paint(
        narrower === rule ? node : (this.pathTo(heir).at(-1) as Node),
        narrower,
        heir,
        (other) => other === rule,
      );
      if (narrower === rule) break;
    }
    for (
      let level = path.length - 1;
      level > 0 && path[level].rules.length === 0 && !path[level].children?.size;
      level--
    ) {
      const [parent, byte] = [path[level - 1], this.byte(rule, level - 1)];
      Atomics.store(this.arena.u32, parent.cells + byte, this.arena.u32[path[level].cells]);
      parent.children?.delete(byte);
      this.context.reclaimer.retire(path[level].cells * 4);
    }
  }

  rules(): number[] {
    return [...this.root.rules, ...this.rulesBelow(this.root)];
  }

  dispose(node = this.root): void {
    for (const child of node.children?.values() ?? []) this.dispose(child);
    this.context.reclaimer.retire(node.cells * 4);
  }

  private byte(rule: number, level: number): number {
    return this.arena.u8[rule + RuleRecord.match.offset + level];
  }

  private length(rule: number): number {
    return this.byte(rule, LENGTH_BYTE);
  }

  private level(rule: number): number {
    return (this.length(rule) - 1) >> 3;
  }

  /** The cells of its node that a rule covers. */
  private span(rule: number): [first: number, end: number] {
    const first = this.byte(rule, this.level(rule));
    return [first, first + (1 << (-this.length(rule) & 7))];
  }

  private overlap(a: number, b: number): boolean {
    let difference = 0;
    for (let level = 0; level < 4; level++)
      difference = (difference << 8) | (this.byte(a, level) ^ this.byte(b, level));
    return Math.clz32(difference) >= Math.min(this.length(a), this.length(b));
  }

  private createNode(fill: number): Node {
    const cells = this.context.heap.allocateSmall(NODE_SIZE) >>> 2;
    this.arena.u32.fill(fill, cells, cells + 256);
    return { cells, rules: [] };
  }

  /** The nodes from the root to a rule's own, as far as they exist. */
  private pathTo(rule: number, create = false): Node[] {
    const path = [this.root];
    for (let level = 0; level < this.level(rule); level++) {
      const [node, byte] = [path[level], this.byte(rule, level)];
      let child = node.children?.get(byte);
      if (!child && !create) break;
      if (!child) {
        child = this.createNode(this.arena.u32[node.cells + byte]);
        node.children = (node.children ?? new Map()).set(byte, child);
        Atomics.store(this.arena.u32, node.cells + byte, child.cells * 4 + 1);
      }
      path.push(child);
    }
    return path;
  }

  private rulesBelow({ children }: Node, first = 0, end = 256): number[] {
    const inside = [...(children ?? [])].filter(([byte]) => byte >= first && byte < end);
    return inside.flatMap(([, child]) => [...child.rules, ...this.rulesBelow(child)]);
  }

  /** Writes `value` into each cell under the prefix of `area` whose rule `yields`. */
  private paint(node: Node, area: number, value: number, yields: (rule: number) => boolean): void {
    const { u32 } = this.arena;
    const fill = (first: number, end: number): void => {
      for (let cell = first; cell < end; cell++) {
        if (u32[cell] & 1) fill(u32[cell] >>> 2, (u32[cell] >>> 2) + 256);
        else if (yields(u32[cell])) Atomics.store(u32, cell, value);
      }
    };
    const [first, end] = this.span(area);
    fill(node.cells + first, node.cells + end);
  }
}
