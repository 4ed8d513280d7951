/** What the shell and the control socket can ask of a forwarder. docs/operating.md describes each. */
import type { Forwarder } from '../api/index.js';
import { choicesAfter } from '../command/completion.js';
import { runScript, type ScriptProblem } from '../command/script.js';
import { sessionOf } from '../command/session.js';

export interface Outcome {
  replies: { text?: string; data?: unknown }[];
  problems: ScriptProblem[];
  /** The forwarder is ending. */
  quit: boolean;
}

export class ParameterError extends Error {}

function text(value: unknown, name: string): string {
  if (typeof value === 'string') return value;
  throw new ParameterError(`"${name}" must be a string`);
}

export function methodsOf(forwarder: Forwarder, quit: () => void) {
  const session = sessionOf(forwarder);
  return {
    run({ script, name = 'command', folder = '.' }: { script: string; name?: string; folder?: string }): Outcome {
      const [replies, problems]: [Outcome['replies'], ScriptProblem[]] = [[], []];
      runScript(
        forwarder,
        { text: text(script, 'script'), name: text(name, 'name'), folder: text(folder, 'folder') },
        { reply: (reply) => replies.push(reply), report: (problem) => problems.push(problem) },
      );
      if (session.quitting) setImmediate(quit);
      return { replies, problems, quit: session.quitting };
    },
    complete: ({ line }: { line: string }) => choicesAfter(text(line, 'line'), session),
    snapshot: (_: object) => ({
      ports: forwarder.ports(),
      statistics: forwarder.statistics(),
      ...forwarder.overview(),
    }),
  };
}

export type Methods = ReturnType<typeof methodsOf>;
export type Snapshot = ReturnType<Methods['snapshot']>;
export type Ask = <Name extends keyof Methods>(
  method: Name,
  params: Parameters<Methods[Name]>[0],
) => Promise<ReturnType<Methods[Name]>>;
