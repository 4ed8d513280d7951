/** The grammar of an action list, which follows from the definitions of the actions. */
import type { ActionDefinition } from '../flow/actions/definition.js';
import { ACTIONS, type Action } from '../flow/actions/index.js';
import { bufferOf } from './buffers.js';
import type { Session } from './session.js';
import type { Words } from './words.js';

const SLASH = ['/'];
const END = ['end'];

const WRITTEN = new Map(
  [...ACTIONS.values()].map((definition) => [
    definition,
    Object.keys(definition.parameters).filter((name) => definition.parameters[name].format !== 'headers'),
  ]),
);

function parseAction(words: Words, session: Session): Action {
  const definition = ACTIONS.get(words.keyword(ACTIONS, 'action')) as ActionDefinition;
  const { parameters } = definition;
  const action: Record<string, unknown> = { action: definition.name };
  for (const name in parameters) {
    const parameter = parameters[name];
    action[name] = parameter.format === 'headers' ? bufferOf(session, parameter.buffer) : 0;
  }
  while (!words.accept(SLASH)) {
    const name = words.accept(WRITTEN.get(definition) as string[]);
    const parameter = name ? parameters[name] : undefined;
    if (name && parameter && parameter.format !== 'headers') action[name] = words.value(parameter);
    else if (words.peek === 'end' || ACTIONS.has(words.peek ?? '')) words.fail(`expected "/" before "${words.peek}"`);
    else words.unexpected(`${definition.name} field`);
  }
  return action as Action;
}

/** Reads `action / action / ... / end`. */
export function parseActions(words: Words, session: Session): Action[] {
  const actions: Action[] = [];
  words.actions.length = 0;
  while (!words.accept(END)) {
    words.actions.push(words.at);
    actions.push(parseAction(words, session));
  }
  return actions;
}
