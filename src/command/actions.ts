/** The grammar of an action list, which follows from the definitions of the actions. */
import type { ActionDefinition } from '../flow/actions/definition.js';
import { ACTIONS, type Action } from '../flow/actions/index.js';
import { bufferOf } from './buffers.js';
import type { Session } from './session.js';
import { U32, type Words } from './words.js';

const SLASH = ['/'];
const END = ['end'];

const NAMED = new Map(
  [...ACTIONS.values()].map((definition) => {
    const entries = Object.entries(definition.parameters);
    return [
      definition,
      entries.filter(([, parameter]) => 'width' in parameter && !parameter.positional).map(([name]) => name),
    ];
  }),
);

function parseAction(words: Words, session: Session, isMask: boolean): Action {
  const definition = ACTIONS.get(words.keyword(ACTIONS, 'action')) as ActionDefinition;
  const { parameters } = definition;
  const action: Record<string, unknown> = { action: definition.name };
  for (const name in parameters) {
    const parameter = parameters[name];
    if (parameter.format === 'headers') action[name] = bufferOf(session, parameter.buffer);
    else if (parameter.positional && !(isMask && words.peek === '/'))
      action[name] = words.value(parameter, definition.name);
    else if (!parameter.unset) action[name] = 0;
  }
  while (!words.accept(SLASH)) {
    const name = words.accept(NAMED.get(definition) as string[]);
    const parameter = name ? parameters[name] : undefined;
    if (name && parameter && 'width' in parameter) {
      if (isMask || definition.variant || definition.name === 'count')
        action[name] = words.value(isMask && parameter.width < 32 ? U32 : parameter);
      else words.fill(action, name, parameter);
    } else if (words.peek === 'end' || ACTIONS.has(words.peek ?? '')) words.fail(`expected "/" before "${words.peek}"`);
    else words.unexpected(`${definition.name} field`);
  }
  return action as Action;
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
