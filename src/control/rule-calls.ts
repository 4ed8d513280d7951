/** What the library can ask about rules, besides what goes through a flow queue. */
import { RuleRecord } from '../classify/records.js';
import { FlowError } from '../flow/errors.js';
import type { Direction } from '../flow/shape.js';
import type { Arena } from '../memory/arena.js';
import type { Count } from '../memory/counter-pool.js';
import type { RuleStore } from './rule-store.js';

export interface RuleInfo {
  id: number;
  group: number;
  priority: number;
  ingress: boolean;
  egress: boolean;
  transfer: boolean;
  /** Its items and actions, as in "ETH IPV4 => QUEUE". */
  summary: string;
}

export interface RuleCount {
  port: number;
  id: number;
  hits: number;
  bytes: number;
}

export function noSuchRule(port: number, id: number): FlowError {
  return new FlowError('handle', `port ${port} has no rule ${id}`, { field: 'rule' });
}

export function ruleCalls(arena: Arena, rules: RuleStore) {
  const idOf = (rule: number): number => arena.getFloat(rule, RuleRecord.id);

  function describe(rule: number): RuleInfo {
    const { actions, ownPortOnly, summary } = rules.formOf(rule);
    const is = (direction: Direction): boolean => actions.direction === direction;
    const place = {
      id: idOf(rule),
      group: rules.tableOf(rule).group.id,
      priority: arena.get32(rule, RuleRecord.priority),
    };
    return { ...place, ingress: is('ingress') || ownPortOnly, egress: is('egress'), transfer: is('transfer'), summary };
  }

  return {
    flushRules(port: number): void {
      for (const rule of rules.indexes[port]) rules.destroy(rule);
      rules.indexes[port].rewind();
    },

    listRules(port: number): RuleInfo[] {
      return Array.from(rules.indexes[port], describe).sort((a, b) => a.group - b.group || a.priority - b.priority);
    },

    readCounts(port: number, id: number): Count[] {
      const rule = rules.indexes[port].get(id);
      if (!rule) throw noSuchRule(port, id);
      return rules.counts(rule);
    },

    /** Port, id, hits and bytes of each rule that counts. A million objects would take seconds to send. */
    readAllCounts(): Float64Array {
      const rows = new Float64Array(4 * rules.indexes.reduce((sum, { size }) => sum + size, 0));
      let length = 0;
      for (const [port, index] of rules.indexes.entries()) {
        for (const rule of index) {
          const [count] = rules.counts(rule);
          if (!count) continue;
          rows.set([port, idOf(rule), Number(count.hits), Number(count.bytes)], length);
          length += 4;
        }
      }
      return rows.slice(0, length);
    },
  };
}
