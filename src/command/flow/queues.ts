/** The commands that go through a port's flow queues. */

import { FlowError, type FlowQueue, type Forwarder, type PartialAction } from '../../api/index.js';
import type { RuleDescription } from '../../flow/rule.js';
import { agedReply, forEachId, indirectReply } from '../replies.js';
import { type Command, command, type Reply, type Run, type Session } from '../session.js';
import { parseActions, printActions } from '../syntax/actions.js';
import { boolean, number, parseIds, parseOptions } from '../syntax/options.js';
import { parsePattern, printPattern } from '../syntax/pattern.js';
import { joinWords, type Words } from '../syntax/words.js';
import { parseQueuedIndirect } from './indirect.js';
import { RULE_ID } from './rules.js';

type Parser = (words: Words, session: Session, port: number, queue: () => FlowQueue) => Run;

function parseBody(
  words: Words,
  session: Session,
): { pattern: ReturnType<typeof parsePattern>; actions: PartialAction[] } {
  words.expect('pattern');
  const pattern = parsePattern(words, session.buffers);
  words.expect('actions');
  return { pattern, actions: parseActions(words, session.buffers) };
}

/** A rule whose actions come from no template is made without any, and is given them by an update. */
export function printTableRule(
  { port, table, pattern, actions }: RuleDescription,
  id: number,
  queue: number,
): string[] {
  const { id: tableId, index, patternTemplate, actionTemplate = 'none' } = table ?? {};
  const creation = joinWords(
    [`flow queue ${port} create ${queue} template_table ${tableId}`, index !== undefined && `rule_index ${index}`],
    `pattern_template ${patternTemplate} actions_template ${actionTemplate} postpone no`,
    `pattern ${printPattern(pattern)} actions ${printActions(actionTemplate === 'none' ? [] : actions)}`,
  );
  return actionTemplate === 'none'
    ? [creation, `flow update ${port} ${id} actions ${printActions(actions)}`]
    : [creation];
}

function tableOf({ flow }: Forwarder, port: number, id: number): number {
  flow.settle();
  const { table } = flow.describe(port, id);
  if (table === undefined)
    throw new FlowError('handle', `rule ${id} is in no template table: use "flow update"`, { field: 'rule' });
  return table;
}

const VERBS: Record<string, Parser> = {
  create(words, session, port, queue) {
    const table = words.named('template_table');
    const given = parseOptions(words, {
      rule_index: number,
      pattern_template: number,
      actions_template: () => words.accept(['none']) ?? words.number(),
      postpone: boolean,
    });
    const { rule_index: index, pattern_template: patternTemplate = 0, actions_template: template, postpone } = given;
    const body = parseBody(words, session);
    if (template === 'none' && body.actions.length > 0)
      words.fail(
        'a rule without an actions template starts with no actions: give them with "flow update"',
        words.actions[0],
      );
    const choice = template === 'none' ? { untemplated: true } : { actionTemplate: template };
    return () => {
      const id = queue().create(table, { ...body, ...choice, index, patternTemplate }, { postpone });
      session.origins.note(port, id, session.file, session.line);
      const warnings =
        index === undefined
          ? session.forwarder.templates.unmatchedFields(port, table, patternTemplate, body.pattern)
          : [];
      return { text: `Flow rule #${id} creation enqueued`, data: { id }, warnings };
    };
  },

  update(words, session, port, queue) {
    const id = words.named('rule', RULE_ID);
    const { actions_template: actionTemplate, postpone } = parseOptions(words, {
      actions_template: number,
      postpone: boolean,
    });
    const { pattern, actions } = parseBody(words, session);
    return () => {
      queue().update(tableOf(session.forwarder, port, id), id, { actionTemplate, actions }, { postpone });
      const warnings = pattern.some((item) => Object.keys(item).length > 1)
        ? [{ item: 0, message: "an update keeps the rule's own pattern" }]
        : [];
      return { text: `Flow rule #${id} update enqueued`, data: { id }, warnings };
    };
  },

  destroy(words, _session, _port, queue) {
    const [options, ids] = [parseOptions(words, { postpone: boolean }), parseIds(words, 'rule', RULE_ID)];
    return () =>
      forEachId(
        ids,
        (id) => queue().destroy(id, options),
        (id) => `Flow rule #${id} destruction enqueued`,
      );
  },

  update_resized(words, _session, _port, queue) {
    const id = words.named('rule', RULE_ID);
    return () => queue().updateResized(id);
  },

  aged(words, { forwarder: { flow } }, port, queue) {
    const destroy = words.accept(['destroy']);
    return () => {
      flow.settle();
      const { number: own } = queue();
      const aged = flow.aged(port, own);
      const rules = aged.rules.map((id) => flow.describe(port, id));
      for (const id of destroy ? aged.rules : []) flow.destroy(port, id);
      return agedReply(`Port ${port} queue ${own}`, aged, rules, destroy ? rules.length : 0);
    };
  },

  indirect_action: parseQueuedIndirect,
};

/** It waits for all that was pushed, so that a script gives the same answers on every run. */
function pull(queue: FlowQueue): Reply {
  const completions = queue.pull(queue.length);
  const failures = completions.filter(({ error }) => error);
  const succeeded = completions.length - failures.length;
  const lines = [
    `Queue #${queue.number} pulled ${completions.length} operations (${failures.length} failed, ${succeeded} succeeded)`,
    ...completions.flatMap(({ state, id }) => (state ? indirectReply(state, id).text || [] : [])),
  ];
  return {
    text: lines.join('\n'),
    data: { completions: completions.map(({ id, error, state }) => ({ id, error: error?.message, state })) },
    warnings: failures.map(({ id, error }) => ({ message: `the operation on #${id} failed: ${error?.message}` })),
  };
}

export const QUEUE_COMMANDS: Command[] = [
  command('flow queue', 'Puts an operation in a flow queue', (words, session) => {
    const [port, verb, queue] = [
      words.portNumber(),
      words.keyword(Object.keys(VERBS)),
      words.number(undefined, 'the queue'),
    ];
    return VERBS[verb](words, session, port, () => session.forwarder.flow.queue(port, queue));
  }),
  command('flow push', "Hands over a flow queue's postponed operations", (words, { forwarder }) => {
    const [port, queue] = [words.portNumber(), words.named('queue')];
    return () => {
      forwarder.flow.queue(port, queue).push();
      return { text: `Queue #${queue} operations pushed` };
    };
  }),
  command('flow pull', "Takes the results of a flow queue's operations", (words, { forwarder }) => {
    const [port, queue] = [words.portNumber(), words.named('queue')];
    return () => pull(forwarder.flow.queue(port, queue));
  }),
];
