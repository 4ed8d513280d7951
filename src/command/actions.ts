/** The grammar of an action list, which follows from the definitions of the actions. */

import type { ActionDefinition, Parameter } from '../flow/actions/definition.js';
import { ACTIONS, type Action, HARDWARE_ACTIONS } from '../flow/actions/index.js';
import { BUFFER_INDEX } from './buffer-set.js';
import type { Session } from './session.js';
import { U32, type Words } from './words.js';

const SLASH = ['/'];
const END = ['end'];

/** By the word that introduces it. A buffer is chosen by `index`. */
function namedParameters({
  parameters,
}: ActionDefinition): Map<string, { name: string; parameter: Parameter; about: string }> {
  const named = Object.entries(parameters).filter(([, parameter]) =>
    parameter.format === 'buffer' ? parameter.indexed : !('positional' in parameter),
  );
  return new Map(
    named.map(([name, parameter]) => [parameter.format === 'buffer' ? 'index' : name, { name, parameter, about: '' }]),
  );
}

const NAMED = new Map([...ACTIONS.values()].map((definition) => [definition, namedParameters(definition)]));

function parseValue(words: Words, session: Session, parameter: Parameter, isMask: boolean): unknown {
  const list = <T>(read: () => T): T[] => {
    const entries: T[] = [];
    while (!words.accept(END)) entries.push(read());
    return entries;
  };
  switch (parameter.format) {
    case 'buffer':
      return session.buffers.value(parameter.buffer, words.number(BUFFER_INDEX));
    case 'word':
      return words.keyword(parameter.choices);
    case 'words':
      return list(() => words.keyword(parameter.choices, 'type'));
    case 'queues':
      return list(() => words.number(U32, 'a queue'));
    case 'hex':
      return words.bytes('hex');
    default:
      return parameter.flag ? 1 : words.value(isMask && parameter.width < 32 ? U32 : parameter);
  }
}

/** What testpmd has for a field that is left out. */
function unsetValue(session: Session, parameter: Parameter): unknown {
  if (parameter.format === 'buffer') return session.buffers.value(parameter.buffer, parameter.indexed ? 0 : undefined);
  return parameter.unset
    ? undefined
    : 'width' in parameter
      ? 0
      : parameter.format === 'word'
        ? parameter.choices[0]
        : undefined;
}

function parseAction(words: Words, session: Session, isMask: boolean): Action {
  const refusal = HARDWARE_ACTIONS.get(words.peek ?? '');
  if (refusal) words.fail(refusal.about);
  const definition = ACTIONS.get(words.keyword(ACTIONS, 'action')) as ActionDefinition;
  const named = NAMED.get(definition) as ReturnType<typeof namedParameters>;
  const action: Record<string, unknown> = { action: definition.name };
  for (const [name, parameter] of Object.entries(definition.parameters)) {
    const isHere = 'positional' in parameter && !(isMask && words.peek === '/');
    const value = isHere ? words.value(parameter, definition.name) : unsetValue(session, parameter);
    if (value !== undefined) action[name] = value;
  }
  const isPlain = !isMask && !definition.variant && definition.name !== 'count';
  while (!words.accept(SLASH)) {
    const { name, parameter } = named.get(words.accept(named) ?? '') ?? {};
    if (name && parameter && isPlain && 'width' in parameter && !parameter.flag) words.fill(action, name, parameter);
    else if (name && parameter) action[name] = parseValue(words, session, parameter, isMask);
    else if (words.peek === 'end' || ACTIONS.has(words.peek ?? '')) words.fail(`expected "/" before "${words.peek}"`);
    else words.unexpected(`${definition.name} field`);
  }
  return action as unknown as Action;
}

/** Reads `action / action / ... / end`. In a template's mask a value only says whether it is 0. */
export function parseActions(words: Words, session: Session, isMask = false): Action[] {
  const actions: Action[] = [];
  words.actions.length = 0;
  while (!words.accept(END)) {
    words.actions.push(words.at);
    actions.push(parseAction(words, session, isMask));
  }
  return actions;
}
