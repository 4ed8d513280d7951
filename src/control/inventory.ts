/** What a configuration consists of, for saving it. */

import { RuleRecord } from '../classify/records.js';
import type { FlowEngine } from './flow-engine.js';

export type PortInventory = ReturnType<typeof portInventory>;

export function portInventory({ calls, templates, shared }: FlowEngine, port: number) {
  return {
    ...calls.meterInventory(port),
    ...calls.describeFallback(port),
    traffic: calls.trafficInventory(port),
    configuration: calls.configuration(port),
    tunnels: calls.listTunnels(port),
    flexItems: calls.flexItemIds(port),
    patternTemplates: templates.patterns(port).ids,
    actionTemplates: templates.actions(port).ids,
    indirectActions: shared.ofPort(port).ids,
    tables: [...templates.tables(port)].map(([id, { description, capacity, resizing }]) => ({
      options: { ...description.options, id, capacity },
      resizing,
    })),
  };
}

/** The port and the id of every rule, oldest first. */
export function rulesByAge({ rules, workshop: { arena } }: FlowEngine): Float64Array {
  const records = rules.indexes.flatMap((index) => [...index]);
  records.sort((a, b) => arena.getFloat(a, RuleRecord.serial) - arena.getFloat(b, RuleRecord.serial));
  const rows = new Float64Array(2 * records.length);
  for (const [n, rule] of records.entries()) {
    rows[2 * n] = arena.get32(rule, RuleRecord.port);
    rows[2 * n + 1] = arena.getFloat(rule, RuleRecord.id);
  }
  return rows;
}
