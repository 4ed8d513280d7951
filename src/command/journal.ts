/**
 * The text of the things that have patterns or actions. Shared memory holds only what they compile to, and a rule's own
 * words are what reproduces it best. The control thread knows which of them still exist.
 */

import type { Forwarder } from '../api/forwarder.js';
import type { PortInventory } from '../control/inventory.js';
import { MAX_PORTS } from '../memory/root.js';
import type { SetBuffer } from './buffer-set.js';

/** A command, and the buffers as they were when it read them. */
export interface Source {
  readonly text: string;
  readonly buffers: readonly SetBuffer[];
}

export interface RuleSource extends Source {
  readonly file: string;
  readonly line: number;
  /** Actions that `flow update` gave to a rule of a template table. */
  readonly update?: Source;
}

export interface ObjectSource extends Source {
  /** The names of the objects that must exist before it. */
  readonly needs: readonly string[];
  /** Commands that changed its state, by what they change. */
  readonly updates?: ReadonlyMap<unknown, Source>;
}

/** The user data of a queued update, which is in the journal before it is known to have worked. */
export interface Undoing {
  undo?: () => void;
}

export type ObjectKind = 'flex' | 'policy' | 'meter' | 'indirect' | 'pattern' | 'actions' | 'table';

export const objectName = (kind: ObjectKind, port: number, id: number): string => `${kind} ${port} ${id}`;

/** By item or action, the fields that name an object. */
const NAMING: Record<string, Record<string, ObjectKind>> = {
  flex: { handle: 'flex' },
  meter: { mtr_id: 'meter' },
  meter_mark: { mtr_policy: 'policy' },
  jump_to_table_index: { table: 'table' },
  indirect: { id: 'indirect' },
  shared_indirect: { id: 'indirect' },
  indirect_list: { handle: 'indirect', conf: 'indirect' },
};

/** The objects that some items or actions name, also in the lists inside them. */
export function needsOf(port: number, list: readonly object[]): string[] {
  return (list as Record<string, unknown>[]).flatMap((each) => [
    ...Object.entries(NAMING[(each.action ?? each.item) as string] ?? {}).flatMap(([field, kind]) =>
      each[field] === undefined ? [] : objectName(kind, Number(each.port ?? port), Number(each[field])),
    ),
    ...Object.values(each).flatMap((value) => (Array.isArray(value) && value[0]?.action ? needsOf(port, value) : [])),
  ]);
}

export const tidy = (text: string): string => text.replace(/[\s\u200b]+/g, ' ').trim();

/** Equal for two commands that say the same with the same buffers. */
export const identityOf = ({ text, buffers }: Source): string =>
  buffers.length === 0 ? tidy(text) : [...buffers.map(({ identity }) => identity), tidy(text)].join('\n');

const FEWEST_TO_PRUNE = 4096;

export class Journal {
  /** By port, then id. */
  readonly rules: Map<number, RuleSource>[] = Array.from({ length: MAX_PORTS }, () => new Map());
  /** By name. */
  readonly objects = new Map<string, ObjectSource>();
  /** By direction, port and group. */
  readonly misses = new Map<string, Source & { port: number }>();
  private kept = FEWEST_TO_PRUNE;

  private get size(): number {
    return this.rules.reduce((sum, { size }) => sum + size, this.objects.size);
  }

  /** Gives a rule's text the actions of an update. Returns what undoes that. */
  updateRule(port: number, id: number, update: Source, template?: number): () => void {
    const old = this.rules[port].get(id);
    if (!old) return () => {};
    const [start] = tidy(old.text).split(' end actions ');
    const head = template === undefined ? start : start.replace(/actions_template \d+/, `actions_template ${template}`);
    const buffers = [...old.buffers.filter(({ name }) => name.startsWith('flex')), ...update.buffers];
    this.rules[port].set(
      id,
      template === undefined && head.startsWith('flow queue')
        ? { ...old, update }
        : { ...old, text: `${head} end actions ${update.text}`, buffers, update: undefined },
    );
    return () => void this.rules[port].set(id, old);
  }

  /** Forgets what has been destroyed, whenever that may have become half of it. */
  prune({ client }: Forwarder): void {
    if (this.size < 2 * this.kept) return;
    const [rows, old] = [client.connection.call('rulesByAge'), this.rules.splice(0)];
    this.rules.push(...old.map(() => new Map()));
    for (let at = 0; at < rows.length; at += 2) {
      const source = old[rows[at]].get(rows[at + 1]);
      if (source) this.rules[rows[at]].set(rows[at + 1], source);
    }
    const live = new Set(client.connection.call('inventory').flatMap(objectsIn));
    for (const name of this.objects.keys()) if (!live.has(name)) this.objects.delete(name);
    this.kept = Math.max(FEWEST_TO_PRUNE, this.size);
  }
}

/** In an order that does not depend on when they were made. */
export function objectsIn(inventory: PortInventory & { port: number }): string[] {
  const ids: Record<ObjectKind, number[]> = {
    flex: inventory.flexItems,
    policy: inventory.policies,
    meter: inventory.meters.map(({ id }) => id),
    indirect: inventory.indirectActions,
    pattern: inventory.patternTemplates,
    actions: inventory.actionTemplates,
    table: inventory.tables.map(({ options }) => options.id),
  };
  return Object.entries(ids).flatMap(([kind, all]) =>
    all.toSorted((a, b) => a - b).map((id) => objectName(kind as ObjectKind, inventory.port, id)),
  );
}
