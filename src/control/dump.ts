/** `flow dump`: the tables that some rules are in, and the code that their shapes became. */

import { actionPart, matcherPart } from '../compile/parts.js';
import { actionNames } from '../flow/describe.js';
import { disassemble } from '../wasm/disassembler.js';
import type { CompiledForm } from './forms.js';
import { nameOf } from './nearest-rule.js';
import { plural } from './registry.js';
import type { RuleStore } from './rule-store.js';
import type { Table } from './table.js';

const METHODS = {
  exact: 'a hash table',
  prefix: 'a prefix trie',
  ternary: 'a tuple space',
  indexed: 'an array',
};

function describeTable({ group, match, count, owner, matcherSlot }: Table): string {
  const where = `${group.direction}${group.direction === 'transfer' ? '' : ` of port ${group.port}`}, group ${group.id}`;
  const headers = match.layers.map((layer) => layer.headers.map(({ name }) => name).join('|'));
  return [
    `${where}: ${plural(count, 'rule')} in ${METHODS[match.method]}${owner ? ` of template table ${owner.id}` : ''}`,
    `  headers: ${headers.join(' / ') || 'any'}`,
    `  key: ${match.key.map((field) => nameOf(match, field)).join(', ') || 'none'}`,
    `  matcher: part ${matcherSlot}`,
  ].join('\n');
}

/** Of one rule, or of all that were created on a port. */
export function dumpRules(rules: RuleStore, port: number, id?: number): string {
  const tables = new Map<Table, Map<CompiledForm, number>>();
  for (const rule of id === undefined ? rules.indexes[port] : [rules.get(port, id)]) {
    const [table, form] = [rules.tableOf(rule), rules.formOf(rule)];
    const forms = tables.get(table) ?? new Map();
    tables.set(table, forms.set(form, (forms.get(form) ?? 0) + 1));
  }
  const parts = new Map<number, () => Uint8Array>();
  const lines = [...tables].flatMap(([table, forms]) => {
    parts.set(table.matcherSlot, () => matcherPart(table.match));
    const actions = [...forms].map(([form, count]) => {
      parts.set(form.actionSlot, () => actionPart(form.actions));
      return `  actions: part ${form.actionSlot}, ${actionNames(form).join(' / ') || 'none'}, in ${plural(count, 'rule')}`;
    });
    return [describeTable(table), ...actions];
  });
  return [...lines, ...[...parts].map(([slot, generate]) => `\n;; part ${slot}\n${disassemble(generate())}`)].join(
    '\n',
  );
}
