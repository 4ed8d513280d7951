/**
 * Rule ids follow testpmd: a port's next id is its highest live one plus 1.
 *
 * A queued rule needs its id at once, so application threads draw ids by adding to a shared word, and the control thread
 * counts the ids that it has seen arrive. When the two agree, none is on its way, and the control thread may wind the
 * word back. The word holds only the low 32 bits; the count, which is never far from it, supplies the rest.
 */
import type { Arena } from '../../memory/arena.js';
import type { Heap } from '../../memory/heap.js';
import { Port, portRecord } from '../../memory/root.js';

const PAGE_IDS = 256;
const LONGEST_REWIND = 2 ** 30;

/** Any thread. Every id that is drawn must reach the control thread in a creation. */
export function drawRuleId(arena: Arena, port: number): number {
  const low = Atomics.add(arena.i32, arena.word(portRecord(port), Port.nextRuleId), 1);
  const seen = arena.getFloat(portRecord(port), Port.ruleIdsSeen);
  return seen + ((low - seen) | 0);
}

interface Page {
  readonly number: number;
  /** The address of the records' addresses. */
  readonly rules: number;
  live: number;
}

/** One port's rules by id, in pages that exist while they hold a rule. Belongs to the control thread. */
export class RuleIndex {
  size = 0;
  private readonly pages = new Map<number, Page>();
  private readonly userIds = new Map<number, bigint>();
  private readonly byUserId = new Map<bigint, number>();
  private readonly record: number;
  /** No live id is higher. */
  private highest = -1;
  private recent?: Page;
  private seen = 0;
  private changed = false;

  constructor(
    private readonly heap: Heap,
    port: number,
  ) {
    this.record = portRecord(port);
  }

  /** Makes this the next id, and the one after it follow as usual. None may be on its way. */
  setNext(id: number): void {
    const { arena } = this.heap;
    this.seen = id;
    arena.setFloat(this.record, Port.ruleIdsSeen, id);
    arena.publish(this.record, Port.nextRuleId, id);
  }

  /** Lends the shared words to another index of the port. Returns what takes them back. */
  lend(): () => void {
    const { arena } = this.heap;
    const [seen, next] = [this.seen, arena.acquire(this.record, Port.nextRuleId)];
    this.setNext(0);
    return () => {
      this.setNext(seen);
      arena.publish(this.record, Port.nextRuleId, next);
    };
  }

  /** Notes that a creation has arrived, whether or not it will succeed. */
  arrived(): void {
    this.seen++;
    this.changed = true;
  }

  /** 0 if there is no such rule. */
  get(id: number): number {
    const page = this.page(Math.floor(id / PAGE_IDS));
    return page && Number.isInteger(id) ? this.heap.arena.u32[(page.rules >>> 2) + (id & (PAGE_IDS - 1))] : 0;
  }

  name(id: number, userId: bigint): void {
    this.userIds.set(id, userId);
    this.byUserId.set(userId, id);
  }

  named(userId: bigint): number | undefined {
    return this.byUserId.get(userId);
  }

  userIdOf(id: number): bigint | undefined {
    return this.userIds.get(id);
  }

  /** With 0, forgets the id. */
  set(id: number, rule: number): void {
    if (!rule && this.userIds.size > 0) this.forgetName(id);
    const { u32 } = this.heap.arena;
    const number = Math.floor(id / PAGE_IDS);
    let page = this.page(number);
    if (!page) {
      page = { number, rules: this.heap.allocate(PAGE_IDS * 4), live: 0 };
      this.pages.set(number, page);
    }
    const word = (page.rules >>> 2) + (id & (PAGE_IDS - 1));
    const change = Math.sign(rule) - Math.sign(u32[word]);
    u32[word] = rule;
    this.changed = true;
    page.live += change;
    this.size += change;
    if (id > this.highest) this.highest = id;
    if (page.live > 0) return;
    this.heap.free(page.rules);
    this.pages.delete(number);
    this.recent = undefined;
  }

  /** The rules, by rising id. The one in hand may be removed. */
  *[Symbol.iterator](): Generator<number> {
    for (const number of [...this.pages.keys()].sort((a, b) => a - b)) {
      for (let id = number * PAGE_IDS; id < (number + 1) * PAGE_IDS; id++) {
        const rule = this.get(id);
        if (rule) yield rule;
      }
    }
  }

  private page(number: number): Page | undefined {
    if (this.recent?.number !== number) this.recent = this.pages.get(number);
    return this.recent;
  }

  private pageBelow(page: number): number {
    return [...this.pages.keys()].reduce((best, other) => (other < page && other > best ? other : best), -1);
  }

  private forgetName(id: number): void {
    const userId = this.userIds.get(id);
    this.userIds.delete(id);
    if (userId !== undefined && this.byUserId.get(userId) === id) this.byUserId.delete(userId);
  }

  /** Makes the next id the highest live one plus 1, unless an id is on its way. */
  rewind(): void {
    const { arena } = this.heap;
    if (!this.changed) return;
    this.changed = false;
    if (this.size === 0) this.highest = -1;
    while (this.highest >= 0 && this.get(this.highest) === 0) {
      const page = Math.floor(this.highest / PAGE_IDS);
      if (this.pages.has(page)) this.highest--;
      else this.highest = (this.pages.has(page - 1) ? page : this.pageBelow(page) + 1) * PAGE_IDS - 1;
    }
    const [seen, next] = [this.seen, this.highest + 1];
    if (next !== seen && Math.abs(seen - next) <= LONGEST_REWIND) {
      const before = Atomics.compareExchange(arena.i32, arena.word(this.record, Port.nextRuleId), seen | 0, next | 0);
      if (before === (seen | 0)) this.seen = next;
    }
    arena.setFloat(this.record, Port.ruleIdsSeen, this.seen);
  }
}
