/** The things that actions point to: RSS tables, quotas, connections and tunnels. */

import type { RssState } from '../../flow/actions/rss.js';
import { decodeConnection } from '../../flow/actions/stateful.js';
import { FlowError } from '../../flow/errors.js';
import { Connection, RSS_INPUT_SIZE, RssRecord } from '../../memory/action-state.js';
import { toeplitzTable } from '../../protocol/toeplitz.js';
import type { MemoryManager } from '../memory-manager.js';
import { Pool, type Pooled } from '../pool.js';
import type { Owner, Resource } from './references.js';

const MOST_RSS_SETTINGS = 65536;

/** They are too large for action data, which names them by number. */
interface RssSettings extends Pooled {
  readonly state: RssState;
}

/** Blocks that are built once for all who want the same, and go with the last of them. */
class SharedBlocks<Key> {
  private readonly byKey = new Map<Key, number>();
  private readonly byAddress = new Map<number, { key: Key; users: number }>();

  constructor(private readonly memory: MemoryManager) {}

  acquire(key: Key, build: () => number): number {
    const address = this.byKey.get(key) ?? build();
    this.byKey.set(key, address);
    this.byAddress.set(address, { key, users: (this.byAddress.get(address)?.users ?? 0) + 1 });
    return address;
  }

  keyOf(address: number): Key {
    return this.byAddress.get(address)?.key as Key;
  }

  /** Returns whether the block has gone. */
  release(address: number): boolean {
    const entry = this.byAddress.get(address) as { key: Key; users: number };
    if (--entry.users > 0) return false;
    this.byAddress.delete(address);
    this.byKey.delete(entry.key);
    this.memory.reclaimer.retire(address);
    return true;
  }
}

export class RssRecords implements Resource {
  readonly settings: Pool<RssSettings> = new Pool({
    highest: 2 ** 32 - 1,
    mostInUse: MOST_RSS_SETTINGS,
    refusal: () =>
      new FlowError(
        'action_conf',
        `a forwarder can have at most ${MOST_RSS_SETTINGS} different RSS settings at a time`,
      ),
    evicted: ({ number }) => this.settings.recycle(number),
  });
  private readonly records: SharedBlocks<number>;
  private readonly tables: SharedBlocks<string>;

  constructor(
    private readonly memory: MemoryManager,
    private readonly queueCount: number,
  ) {
    this.records = new SharedBlocks(memory);
    this.tables = new SharedBlocks(memory);
  }

  define(state: RssState): RssSettings {
    return this.settings.obtain(JSON.stringify(state), (pooled) => ({ ...pooled, state }));
  }

  acquire(number: number): number {
    const settings = this.settings.acquire(this.settings.at(number));
    try {
      return this.records.acquire(number, () => this.build(settings.state));
    } catch (error) {
      this.settings.release(settings);
      throw error;
    }
  }

  release(record: number): void {
    this.settings.release(this.settings.at(this.records.keyOf(record)));
    if (this.records.release(record)) this.tables.release(this.memory.arena.get32(record, RssRecord.table));
  }

  identify(record: number): RssState {
    return this.settings.at(this.records.keyOf(record)).state;
  }

  private build({ key, queues: given }: RssState): number {
    const { heap, arena } = this.memory;
    const queues = given.length > 0 ? given : [...Array(this.queueCount).keys()];
    const record = heap.allocate(RssRecord.SIZE + queues.length * 4);
    const table = this.tables.acquire(key, () => {
      const words = toeplitzTable(Buffer.from(key, 'hex'), RSS_INPUT_SIZE + 2);
      const address = heap.allocate(words.byteLength);
      arena.u32.set(words, address >>> 2);
      return address;
    });
    arena.set32(record, RssRecord.table, table);
    arena.set32(record, RssRecord.count, queues.length);
    arena.u32.set(queues, (record + RssRecord.queues.offset) >>> 2);
    return record;
  }
}

/** State that workers write. It starts as the bytes that follow the reference's slot. */
export function stateBlocks({ heap, arena, reclaimer }: MemoryManager, size: number): Resource {
  return {
    acquire(_number: number, _owner: Owner, _direction, slot: number): number {
      const block = heap.allocateSmall(size);
      arena.copyWords(block, slot + 4, size);
      return block;
    },
    release: (block) => reclaimer.retire(block),
  };
}

export const readConnection = ({ arena }: MemoryManager, address: number) =>
  decodeConnection(Buffer.from(arena.bytes(address, Connection.SIZE)));
