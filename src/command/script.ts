import { FlowError, type Forwarder } from '../api/index.js';
import { parseCommand } from './commands.js';
import { sessionOf } from './session.js';
import { commandsIn, readText, type SourceCommand } from './source.js';
import { CommandError, Words } from './words.js';

export interface ScriptProblem {
  readonly severity: 'error' | 'warning';
  readonly file: string;
  readonly line: number;
  readonly column: number;
  readonly message: string;
}

export interface ScriptOptions {
  /** Gets each of testpmd's answers, without a final newline. */
  print?(text: string): void;
  /** Gets each problem as it is found. */
  report?(problem: ScriptProblem): void;
  /** Goes on after an error, instead of stopping there. */
  keepGoing?: boolean;
}

export function formatProblem({ file, line, column, severity, message }: ScriptProblem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

/** Runs testpmd commands from a file or from text, and returns the errors. Commands before an error stay in force. */
export function runScript(
  forwarder: Forwarder,
  script: { file: string } | { text: string; name?: string },
  options: ScriptOptions = {},
): ScriptProblem[] {
  const session = sessionOf(forwarder);
  const file = 'file' in script ? script.file : (script.name ?? 'script');
  const errors: ScriptProblem[] = [];
  const report = (severity: ScriptProblem['severity'], command: SourceCommand, word: number, message: string): void => {
    const problem = { severity, file, ...command.placeOf(word), message };
    if (severity === 'error') errors.push(problem);
    options.report?.(problem);
  };

  for (const command of commandsIn('file' in script ? readText(script.file) : [script.text])) {
    const words = new Words(command.words);
    try {
      if (command.problem) words.fail(command.problem);
      const reply = parseCommand(words, session)();
      for (const warning of reply?.warnings ?? []) report('warning', command, words.locate(warning), warning.message);
      if (reply?.text) options.print?.(reply.text);
    } catch (error) {
      if (!(error instanceof CommandError || error instanceof FlowError)) throw error;
      report('error', command, error instanceof CommandError ? error.word : words.locate(error), error.message);
      if (!options.keepGoing || command.problem?.includes('NUL')) break;
    }
  }
  return errors;
}
