/** The commands on indirect actions, both at once and through a flow queue. */

import type { Action, FlowQueue, IndirectAction } from '../api/index.js';
import { directionsOf } from '../flow/attributes.js';
import { parseActions } from './actions.js';
import { makeBuffer } from './buffer-set.js';
import { objectName, type Undoing } from './journal.js';
import { boolean, choice, collect, DIRECTION_OPTIONS, number, parseOptions } from './options.js';
import { forEachId, indirectReply } from './replies.js';
import { type Command, type Reply, type Run, type Session, sourceOf } from './session.js';
import type { Words } from './words.js';

const VERBS = ['create', 'update', 'destroy', 'query', 'query_update'] as const;
const MODE = choice(['query_first', 'update_first']);

/** `action A / end`, or `list actions A / B / end`. A `flow_conf` is a list that runs before another. */
function parseContents(words: Words, session: Session): Action[] {
  const isList = words.keyword(['action', 'list', 'flow_conf']) !== 'action';
  if (isList) words.expect('actions');
  const actions = parseActions(words, session);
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
  /** The words of its actions. */
  readonly contents: string;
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
  const start = words.at;
  const actions = verb === 'destroy' || verb === 'query' ? [] : parseContents(words, session);
  return {
    verb,
    ids,
    indirect: { ...directions, id: action_id as number, actions },
    updateFirst: mode === 'update_first',
    postpone,
    contents: words.since(start),
  };
}

/** A connection's direction is that of the conntrack buffer at its creation, or at the last update that turned it. */
function noteDirection({ buffers }: Session, port: number, id: number, actions: readonly Action[]): void {
  const name = objectName('indirect', port, id);
  const turn = `flow indirect_action ${port} update ${id} action conntrack_update dir / end`;
  if (actions.some((each) => each.action === 'conntrack' || (each.action === 'conntrack_update' && each.dir)))
    buffers.fill(makeBuffer(name, undefined, [turn], [buffers.peek('conntrack')]));
}

/** Returns the id. */
function noteCreation(session: Session, port: number, id: number, { indirect, contents }: Request): number {
  const text = [`flow indirect_action ${port} create action_id ${id}`, ...directionsOf(indirect), contents].join(' ');
  session.journal.objects.set(objectName('indirect', port, id), sourceOf(session, text, port, indirect.actions));
  session.buffers.filled.delete(objectName('indirect', port, id));
  noteDirection(session, port, id, indirect.actions);
  return id;
}

/** Returns what undoes it. */
function noteUpdate(
  session: Session,
  port: number,
  id: number,
  { indirect: { actions }, contents }: Request,
): () => void {
  const [{ objects }, name, [change]] = [session.journal, objectName('indirect', port, id), actions];
  const old = objects.get(name);
  if (!old) return () => {};
  noteDirection(session, port, id, actions);
  if (!change?.action.endsWith('_update')) {
    objects.set(
      name,
      sourceOf(
        session,
        old.text.replace(/ (action|list|flow_conf) .*/, () => ` ${contents}`),
        port,
        actions,
      ),
    );
  } else if (change.action !== 'conntrack_update' || change.ctx) {
    const updates = new Map(old.updates);
    const adds = change.action === 'quota_update' && change.update_op === 'add';
    // Only additions build on the updates before them.
    for (const key of adds ? [] : updates.keys()) if (`${key}`.startsWith(change.action)) updates.delete(key);
    const source = sourceOf(session, `flow indirect_action ${port} update ${id} ${contents}`, port);
    if (change.action !== 'age_update' || change.timeout !== undefined)
      objects.set(name, { ...old, updates: updates.set(`${change.action} ${updates.size}`, source) });
  }
  return () => void objects.set(name, old);
}

export function parseQueuedIndirect(words: Words, session: Session, port: number, queue: () => FlowQueue): Run {
  const request = parseRequest(words, session, true);
  const { verb, ids, indirect, updateFirst, postpone } = request;
  const updating =
    (enqueue: (id: number, userData: Undoing) => void) =>
    (id: number): void => {
      const userData: Undoing = {};
      enqueue(id, userData);
      userData.undo = noteUpdate(session, port, id, request);
    };
  const queued =
    (what: string) =>
    (id: number): string =>
      `Indirect action #${id} ${what} queued`;
  const runs: Record<typeof verb, Run> = {
    create: () =>
      forEachId(
        [noteCreation(session, port, queue().createIndirect(indirect, { postpone }), request)],
        () => {},
        queued('creation'),
      ),
    update: () =>
      forEachId(
        ids,
        updating((id, userData) => queue().updateIndirect(id, indirect.actions, { postpone, userData })),
        queued('update'),
      ),
    destroy: () => forEachId(ids, (id) => queue().destroyIndirect(id, { postpone }), queued('destruction')),
    // testpmd says "update" here too.
    query: () => forEachId(ids, (id) => queue().queryIndirect(id, { postpone }), queued('update')),
    query_update: () =>
      forEachId(
        ids,
        updating((id, userData) =>
          queue().queryAndUpdateIndirect(id, indirect.actions, { postpone, updateFirst, userData }),
        ),
        (id) => `port-${port}: indirect action #${id} update-and-query queued`,
      ),
  };
  return runs[verb];
}

export const INDIRECT_COMMANDS: Command[] = [
  {
    name: 'flow indirect_action',
    about: 'Creates, updates, reads or destroys an action that rules share',
    parse(words, session) {
      const [port, api] = [words.portNumber(), session.forwarder.indirect];
      const request = parseRequest(words, session, false);
      const { verb, ids, indirect, updateFirst } = request;
      const noted = (reply: Reply): Reply => {
        noteUpdate(session, port, ids[0], request);
        return reply;
      };
      const done =
        (what: string) =>
        (id: number): string =>
          `Indirect action #${id} ${what}`;
      const runs: Record<typeof verb, Run> = {
        create: () =>
          forEachId([noteCreation(session, port, api.create(port, indirect), request)], () => {}, done('created')),
        update: () => noted(forEachId(ids, (id) => api.update(port, id, indirect.actions), done('updated'))),
        destroy: () => forEachId(ids, (id) => api.destroy(port, id), done('destroyed')),
        query: () => indirectReply(api.query(port, ids[0]), ids[0]),
        query_update: () =>
          noted(indirectReply(api.queryAndUpdate(port, ids[0], indirect.actions, updateFirst), ids[0])),
      };
      return runs[verb];
    },
  },
];
