/** What can come next in a command. It is whatever the parsers try at the end of the words so far. */
import { FlowError } from '../api/index.js';
import { describeType } from '../protocol/values.js';
import { parseCommand } from './commands.js';
import type { Session } from './session.js';
import { CommandError, Words } from './syntax/words.js';

export interface Choice {
  /** A keyword, or for a value a description in angle brackets. */
  readonly word: string;
  readonly about: string;
}

/** The line's last word, unless a space ends it, is the start of the choices. */
export function choicesAfter(line: string, session: Session): Choice[] {
  const all = line.trimStart().split(/\s+/);
  const [start, words] = [all.pop() as string, new Words(all)];
  const choices: Choice[] = [];
  try {
    parseCommand(words, session);
    choices.push({ word: '<Enter>', about: 'The command is complete' });
  } catch (error) {
    if (!(error instanceof CommandError || error instanceof FlowError)) throw error;
    if (!words.done) return [];
  }
  for (const expected of words.expected) {
    if (expected instanceof Map) choices.push(...[...expected].map(([word, { about }]) => ({ word, about })));
    else if (Array.isArray(expected)) choices.push(...expected.map((word) => ({ word, about: '' })));
    else
      choices.push({
        word: `<${typeof expected === 'string' ? expected : describeType(expected as never)}>`,
        about: '',
      });
  }
  return choices.filter(
    ({ word }, n) => word.startsWith(start) && choices.findIndex((other) => other.word === word) === n,
  );
}
