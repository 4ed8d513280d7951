/** testpmd's words for things that several commands show. */
import type { ActionState, Aged, ConntrackContext, RuleInfo } from '../api/index.js';
import { TCP_STATES } from '../memory/action-state.js';
import type { Reply } from './session.js';

export const attributeLetters = ({ ingress, egress, transfer }: RuleInfo): string =>
  (ingress ? 'i' : '-') + (egress ? 'e' : '-') + (transfer ? 't' : '-');

/** `title` turns "COUNT" into the heading of its lines. */
export function stateReply(
  { counts, ages, rss = [], quotas = [], connections = [] }: Partial<ActionState>,
  title: (name: string) => string,
): Reply {
  const blocks = [
    ...(counts ?? []).map(
      ({ hits, bytes }) => `${title('COUNT')}\n hits_set: 1\n bytes_set: 1\n hits: ${hits}\n bytes: ${bytes}`,
    ),
    ...(ages ?? []).map(
      ({ aged, secondsSinceLastHit }) =>
        `${title('AGE')}\n aged: ${Number(aged)}\n sec_since_last_hit_valid: 1\n sec_since_last_hit: ${secondsSinceLastHit}`,
    ),
    ...rss.map(({ queues, func, key, types }) =>
      [
        title('RSS'),
        ` queues: ${queues.join(' ') || 'none'}`,
        ` function: ${func}`,
        ' RSS key:',
        ` ${key.toUpperCase()}`,
        ' types:',
        ...types.map((type) => `  ${type}`),
      ].join('\n'),
    ),
    ...quotas.map((left) => `${title('QUOTA')}\n unused quota: ${left}`),
    ...connections.map(connectionText),
  ];
  const [count] = counts ?? [];
  return {
    text: blocks.join('\n'),
    data: {
      ...(count && { hits: Number(count.hits), bytes: Number(count.bytes) }),
      ...ages?.[0],
      ...rss[0],
      ...connections[0],
      ...(quotas.length > 0 && { quota: Number(quotas[0]) }),
    },
  };
}

function connectionText({ orig = {}, rply = {}, state = 0, ...rest }: ConntrackContext): string {
  const pairs = (values: object): string =>
    Object.entries(values)
      .map((pair) => pair.join(': '))
      .join(', ');
  return `Conntrack Context:\n  State: ${TCP_STATES[state]}, ${pairs(rest)}\n  Original Dir:\n    ${pairs(orig)}\n  Reply Dir:\n    ${pairs(rply)}`;
}

export function indirectReply(state: ActionState, id: number): Reply {
  return stateReply(state, (name) => (name === 'QUOTA' ? `Indirect QUOTA action ${id}` : `Indirect ${name} action:`));
}

export function agedReply(heading: string, aged: Aged, rules: readonly RuleInfo[], destroyed: number): Reply {
  const total = aged.rules.length + aged.indirectActions.length;
  const table = [
    `${'Type'.padEnd(20)}\tID\tGroup\tPrio\tAttr`,
    ...rules.map((rule) =>
      ['Flow'.padEnd(20), rule.id, rule.group, rule.priority, attributeLetters(rule), ''].join('\t'),
    ),
    ...aged.indirectActions.map((id) => `${'Indirect action'.padEnd(20)}\t${id}`),
    `\n${destroyed} flows destroyed`,
  ];
  return {
    text: [`${heading} total aged flows: ${total}`, ...(total > 0 ? table : [])].join('\n'),
    data: { ...aged, destroyed },
  };
}

/** Does something for each id, and gives a line for each. */
export function forEachId(ids: readonly number[], act: (id: number) => void, line: (id: number) => string): Reply {
  for (const id of ids) act(id);
  return { text: ids.map(line).join('\n'), data: { ids } };
}

export function capabilitiesReply(title: string, capabilities: Record<string, number>): Reply {
  const lines = Object.entries(capabilities).map(
    ([name, value]) => `cap.${name} ${name.endsWith('_mask') ? value.toString(16) : value}`,
  );
  return { text: `\n****   ${title} ****\n\n${lines.join('\n')}`, data: capabilities };
}
