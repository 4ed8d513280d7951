/** Writes a forwarder's configuration as the script that would make it. */

import type { Calls } from '../control/controller.js';
import { MAX_PORTS } from '../memory/root.js';
import { type SetBuffer, unsetBuffer } from './buffer-set.js';
import {
  type Journal,
  type ObjectSource,
  objectName,
  objectsIn,
  type RuleSource,
  type Source,
  tidy,
} from './journal.js';
import { meterLines, settingLines, tableLines, trafficLines } from './printing.js';
import type { Session } from './session.js';

export const CONFIG_VERSION = 1;

const depthOf = ({ uses }: SetBuffer): number => Math.max(0, ...uses.map((used) => depthOf(used) + 1));

type Inventory = ReturnType<Calls['inventory']>[0];

export class ScriptWriter {
  private readonly journal: Journal;
  /** By port. */
  private readonly inventories: Map<number, Inventory>;
  private readonly live: Set<string>;
  /** The identities of the buffers, as the script so far has left them. */
  private readonly buffers = new Map<string, string>();
  /** The objects so far, and whether each can be made. */
  private readonly written = new Map<string, boolean>();

  constructor(
    private readonly session: Session,
    private readonly write: (line: string) => void,
  ) {
    this.journal = session.journal;
    this.inventories = new Map(session.forwarder.client.connection.call('inventory').map((each) => [each.port, each]));
    this.live = new Set([...this.inventories.values()].flatMap(objectsIn));
  }

  writeAll(): void {
    const { write, session, inventories } = this;
    write(`config version ${CONFIG_VERSION}  # the format of this Weir configuration`);
    for (const port of session.forwarder.client.connection.call('vacancies')) write(`port set ${port} none`);
    for (const [port, { attached }] of inventories)
      if (attached) write(`port set ${port} ${/[\s#]/.test(attached) ? `"${attached}"` : attached}`);
    for (const [port, inventory] of inventories) settingLines(port, inventory).forEach(write);
    for (const name of this.live) this.object(name);
    for (const [, source] of [...this.journal.misses].sort(([a], [b]) => (a < b ? -1 : 1)))
      if (inventories.has(source.port)) this.command(source);
    this.rules();
    for (const [port, { traffic, stopped }] of inventories) {
      trafficLines(port, traffic, session.forwarder.queues).forEach(write);
      if (stopped) write(`port stop ${port}`);
    }
    const names = [...new Set([...this.buffers.keys(), ...session.buffers.filled.keys()])].sort();
    this.provide(
      names
        .filter((name) => !name.startsWith('indirect') || this.live.has(name))
        .map((name) => session.buffers.peek(name)),
    );
  }

  /** Those that are made from others go first, because making them changes those others. */
  private provide(buffers: readonly SetBuffer[]): void {
    for (const { name, identity, uses, lines } of buffers.toSorted((a, b) => depthOf(b) - depthOf(a))) {
      if ((this.buffers.get(name) ?? unsetBuffer(name).identity) === identity) continue;
      this.provide(uses);
      lines.forEach(this.write);
      this.buffers.set(name, identity);
    }
  }

  private command({ text, buffers }: Source): void {
    this.provide(buffers);
    this.write(tidy(text));
  }

  /** After what it needs. One that names something which has since been destroyed can do nothing, and becomes a comment. */
  private object(name: string): boolean {
    if (this.written.has(name) || !this.live.has(name)) return this.written.get(name) ?? false;
    this.written.set(name, false);
    const source = this.sourceOf(name);
    const missing = source.needs.find((need) => !this.object(need));
    if (missing) this.write(`# This needs the ${missing.replace(/(\d+) (\d+)/, '$2 of port $1')}: ${source.lines[0]}`);
    else {
      this.provide(source.buffers);
      source.lines.forEach(this.write);
      for (const update of source.updates?.values() ?? []) this.command(update);
    }
    this.written.set(name, !missing);
    return !missing;
  }

  private sourceOf(name: string): Omit<ObjectSource, 'text'> & { lines: string[] } {
    const source = this.journal.objects.get(name);
    if (source) return { ...source, lines: [source.text] };
    const [port, id] = name.split(' ').slice(1).map(Number);
    const { meters, tables } = this.inventories.get(port) as Inventory;
    if (name.startsWith('meter')) {
      const { settings } = meters.find((each) => each.id === id) as Inventory['meters'][0];
      return {
        lines: meterLines(port, id, settings),
        buffers: [],
        needs: [objectName('policy', port, settings.policy)],
      };
    }
    const table = tables.find(({ options }) => options.id === id) as Inventory['tables'][0];
    const needs = [
      ...table.options.patternTemplates.map((each) => objectName('pattern', port, each)),
      ...table.options.actionTemplates.map((each) => objectName('actions', port, each)),
    ];
    return { lines: tableLines(port, table), buffers: [], needs };
  }

  /** Oldest first, since that decides between equal priorities, and each with the id that it has. */
  private rules(): void {
    const rows = this.session.forwarder.client.connection.call('rulesByAge');
    const [highest, previous] = [Array(MAX_PORTS).fill(-1), Array(MAX_PORTS).fill(-1)];
    let [pull, unpulled] = ['', 0];
    const settle = (): void => {
      if (unpulled > 0) this.write(pull);
      unpulled = 0;
    };
    for (let at = 0; at < rows.length; at += 2) {
      const [port, id] = [rows[at], rows[at + 1]];
      const source = this.journal.rules[port].get(id) as RuleSource;
      const { queues = 1, queueSize = 1 } = this.inventories.get(port)?.configuration ?? {};
      const [, given, rest] = /^flow queue \d+ create (\d+) (.*)/.exec(source.text) ?? [];
      const queue = Math.min(Number(given), queues - 1);
      const ownPull = rest ? `flow pull ${port} queue ${queue}` : '';
      if (ownPull !== pull || unpulled === Math.min(queueSize, MOST_UNPULLED)) settle();
      if (id !== highest[port] + 1 || previous[port] !== highest[port]) this.write(`flow next_id ${port} ${id}`);
      [highest[port], previous[port], pull] = [Math.max(highest[port], id), id, ownPull];
      this.command(rest ? { ...source, text: `flow queue ${port} create ${queue} ${rest}` } : source);
      if (rest) unpulled++;
      if (source.update)
        this.command({ ...source.update, text: `flow update ${port} ${id} actions ${source.update.text}` });
    }
    settle();
  }
}

/** So that the largest rules still fit the smallest queue's ring. */
const MOST_UNPULLED = 24;
