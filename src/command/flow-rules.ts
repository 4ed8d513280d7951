/** `flow create` and the other commands on plain rules. */
import { FlowError, type Rule, type RuleInfo } from '../api/index.js';
import { unmatchedFields } from '../flow/conditions.js';
import { parseActions } from './actions.js';
import { parsePattern } from './pattern.js';
import type { Command, Reply, Session } from './session.js';
import { uintType, type Words } from './words.js';

const BEFORE_PATTERN = ['group', 'priority', 'ingress', 'egress', 'transfer', 'pattern'] as const;
export const RULE_ID = uintType(53);

function parseRule(words: Words, session: Session): Rule {
  const rule: Rule = {
    group: 0,
    priority: 0,
    ingress: false,
    egress: false,
    transfer: false,
    pattern: [],
    actions: [],
  };
  for (let word = words.keyword(BEFORE_PATTERN); word !== 'pattern'; word = words.keyword(BEFORE_PATTERN)) {
    if (word === 'group' || word === 'priority') rule[word] = words.number();
    else rule[word] = true;
  }
  rule.pattern = parsePattern(words);
  words.expect('actions');
  rule.actions = parseActions(words, session);
  return rule;
}

function warningsFor(words: Words, rule: Rule): Reply['warnings'] {
  return words.all.includes('spec') || words.all.includes('last') ? unmatchedFields(rule.pattern) : undefined;
}

function listLine({ id, group, priority, ingress, egress, transfer, summary }: RuleInfo): string {
  return [id, group, priority, (ingress ? 'i' : '-') + (egress ? 'e' : '-') + (transfer ? 't' : '-'), summary].join(
    '\t',
  );
}

export const RULE_COMMANDS: Command[] = [
  {
    name: 'flow create',
    about: 'Adds a rule',
    parse(words, session) {
      const [port, rule] = [words.portNumber(), parseRule(words, session)];
      return () => {
        const id = session.forwarder.flow.create(port, rule);
        return { text: `Flow rule #${id} created`, data: { id }, warnings: warningsFor(words, rule) };
      };
    },
  },
  {
    name: 'flow validate',
    about: 'Says whether a rule could be added',
    parse(words, session) {
      const [port, rule] = [words.portNumber(), parseRule(words, session)];
      return () => {
        session.forwarder.flow.validate(port, rule);
        return { text: 'Flow rule validated', warnings: warningsFor(words, rule) };
      };
    },
  },
  {
    name: 'flow destroy',
    about: 'Removes rules',
    parse(words, { forwarder }) {
      const port = words.portNumber();
      const ids = new Set([words.named('rule', RULE_ID)]);
      while (words.accept(['rule'])) ids.add(words.number(RULE_ID));
      return () => {
        const [destroyed, warnings]: [number[], FlowError[]] = [[], []];
        for (const id of [...ids].sort((a, b) => b - a)) {
          try {
            forwarder.flow.destroy(port, id);
            destroyed.push(id);
          } catch (error) {
            // testpmd passes over a rule that does not exist, and scripts rely on it.
            if (!(error instanceof FlowError && error.type === 'handle')) throw error;
            warnings.push(error);
          }
        }
        return { text: destroyed.map((id) => `Flow rule #${id} destroyed`).join('\n'), data: { destroyed }, warnings };
      };
    },
  },
  {
    name: 'flow flush',
    about: "Removes all of a port's rules",
    parse(words, { forwarder }) {
      const port = words.portNumber();
      return () => forwarder.flow.flush(port);
    },
  },
  {
    name: 'flow list',
    about: "Lists a port's rules",
    parse(words, { forwarder }) {
      const port = words.portNumber();
      const groups: number[] = [];
      while (words.accept(['group'])) groups.push(words.number());
      return () => {
        const all = forwarder.flow.list(port);
        const rules = all.filter(({ group }) => groups.length === 0 || groups.includes(group));
        return {
          text: all.length > 0 ? ['ID\tGroup\tPrio\tAttr\tRule', ...rules.map(listLine)].join('\n') : '',
          data: { rules },
        };
      };
    },
  },
  {
    name: 'flow query',
    about: "Reads a rule's counter",
    parse(words, { forwarder }) {
      const [port, id] = [words.portNumber(), words.number(RULE_ID, 'the rule')];
      words.keyword(['count']);
      return () => {
        const { hits, bytes } = forwarder.flow.count(port, id);
        const text = `COUNT:\n hits_set: 1\n bytes_set: 1\n hits: ${hits}\n bytes: ${bytes}`;
        return { text, data: { hits: Number(hits), bytes: Number(bytes) } };
      };
    },
  },
];
