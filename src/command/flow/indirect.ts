/** The commands on indirect actions, both at once and through a flow queue. */

import type { Action, FlowQueue, IndirectAction } from '../../api/index.js';
import { needsOf, type Printer } from '../printer.js';
import { forEachId, indirectReply } from '../replies.js';
import { type Command, command, type Run, type Session } from '../session.js';
import { parseActions, printActions } from '../syntax/actions.js';
import { boolean, choice, collect, DIRECTION_OPTIONS, number, parseOptions } from '../syntax/options.js';
import { joinWords, type Words } from '../syntax/words.js';

const VERBS = ['create', 'update', 'destroy', 'query', 'query_update'] as const;
const MODE = choice(['query_first', 'update_first']);

/** `action A / end`, or `list actions A / B / end`. A `flow_conf` is a list that runs before another. */
function parseContents(words: Words, session: Session): Action[] {
  const isList = words.keyword(['action', 'list', 'flow_conf']) !== 'action';
  if (isList) words.expect('actions');
  const actions = parseActions(words, session.buffers);
  if (!isList && actions.length !== 1)
    words.fail('"action" takes one action; for several, write "list actions"', words.actions[1] ?? words.at - 1);
  return actions;
}

interface Request {
  readonly verb: (typeof VERBS)[number];
  readonly ids: number[];
  readonly indirect: IndirectAction;
  readonly updateFirst: boolean;
  readonly postpone?: boolean;
}

function parseRequest(words: Words, session: Session, queued: boolean): Request {
  const verb = words.keyword(VERBS);
  const ids = verb === 'create' || verb === 'destroy' ? [] : [words.number(undefined, 'the indirect action')];
  const readers = {
    ...(queued && { postpone: boolean }),
    ...(verb === 'create' && { ...DIRECTION_OPTIONS, action_id: number }),
    ...(verb === 'destroy' && { action_id: collect(ids) }),
    ...(verb === 'query_update' && { mode: MODE }),
  };
  const { postpone, mode, action_id, ...directions } = parseOptions(words, readers as Required<typeof readers>);
  if (verb === 'destroy' && ids.length === 0) words.unexpected();
  const actions = verb === 'destroy' || verb === 'query' ? [] : parseContents(words, session);
  return {
    verb,
    ids,
    indirect: { ...directions, id: action_id as number, actions },
    updateFirst: mode === 'update_first',
    postpone,
  };
}

const printContents = (actions: readonly Action[]): string =>
  `${actions.length === 1 ? 'action' : 'list actions'} ${printActions(actions)}`;

export const printUpdate = (port: number, id: number, update: Action): string =>
  `flow indirect_action ${port} update ${id} ${printContents([update])}`;

export const INDIRECT_PRINTER: Printer<'indirect'> = {
  print: (port, id, { directions, actions, updates }) => [
    joinWords(`flow indirect_action ${port} create action_id ${id}`, directions, printContents(actions)),
    ...updates.map((update) => printUpdate(port, id, update)),
  ],
  needs: ({ actions }, port) => needsOf(port, actions, true),
};

export function parseQueuedIndirect(words: Words, session: Session, port: number, queue: () => FlowQueue): Run {
  const { verb, ids, indirect, updateFirst, postpone } = parseRequest(words, session, true);
  const queued = (what: string) => (id: number) => `Indirect action #${id} ${what} queued`;
  const runs: Record<typeof verb, Run> = {
    create: () => forEachId([queue().createIndirect(indirect, { postpone })], () => {}, queued('creation')),
    update: () => forEachId(ids, (id) => queue().updateIndirect(id, indirect.actions, { postpone }), queued('update')),
    destroy: () => forEachId(ids, (id) => queue().destroyIndirect(id, { postpone }), queued('destruction')),
    // testpmd says "update" here too.
    query: () => forEachId(ids, (id) => queue().queryIndirect(id, { postpone }), queued('update')),
    query_update: () =>
      forEachId(
        ids,
        (id) => queue().queryAndUpdateIndirect(id, indirect.actions, { postpone, updateFirst }),
        (id) => `port-${port}: indirect action #${id} update-and-query queued`,
      ),
  };
  return runs[verb];
}

export const INDIRECT_COMMANDS: Command[] = [
  command(
    'flow indirect_action',
    'Creates, updates, reads or destroys an action that rules share',
    (words, session) => {
      const [port, api] = [words.portNumber(), session.forwarder.indirect];
      const { verb, ids, indirect, updateFirst } = parseRequest(words, session, false);
      const done = (what: string) => (id: number) => `Indirect action #${id} ${what}`;
      const runs: Record<typeof verb, Run> = {
        create: () => forEachId([api.create(port, indirect)], () => {}, done('created')),
        update: () => forEachId(ids, (id) => api.update(port, id, indirect.actions), done('updated')),
        destroy: () => forEachId(ids, (id) => api.destroy(port, id), done('destroyed')),
        query: () => indirectReply(api.query(port, ids[0]), ids[0]),
        query_update: () => indirectReply(api.queryAndUpdate(port, ids[0], indirect.actions, updateFirst), ids[0]),
      };
      return runs[verb];
    },
  ),
];
