/** `config save` and `config load`. */

import { resolve } from 'node:path';
import { plural } from '../control/registry.js';
import type { Heirs } from '../control/succession.js';
import { writeAtomically } from '../ports/files.js';
import { BufferSet } from './buffer-set.js';
import { identityOf, Journal } from './journal.js';
import { CONFIG_VERSION, ScriptWriter } from './saving.js';
import type { Command, Session } from './session.js';
import { isStream, readText } from './text.js';
import type { Words } from './words.js';

const CHUNK = 2 ** 16;

/** Such a file may be saved over even though another script loads it. */
function isSavedOrEmpty(path: string): boolean {
  try {
    const [start] = isStream(path) ? [] : readText(path);
    return /^\s*(config version |$)/.test(start ?? '');
  } catch {
    return false;
  }
}

function save(session: Session, path: string): void {
  writeAtomically(path, (append) => {
    let text = '';
    new ScriptWriter(session, (line) => {
      text += `${line}\n`;
      if (text.length < CHUNK) return;
      append(text);
      text = '';
    }).writeAll();
    append(text);
  });
}

/** A rule inherits from the oldest one of its port that reads the same, and an indirect action from the one with its id. */
function heirsOf(old: Journal, oldRules: Float64Array, next: Journal, nextRules: Float64Array): Heirs {
  const identityAt = (journal: Journal, rows: Float64Array, at: number): string | undefined => {
    const source = journal.rules[rows[at]].get(rows[at + 1]);
    return source && identityOf(source) + (source.update ? identityOf(source.update) : '');
  };
  const givers = new Map<string | undefined, number[]>();
  for (let at = oldRules.length - 2; at >= 0; at -= 2) {
    const identity = identityAt(old, oldRules, at);
    if (identity && !givers.get(identity)?.push(oldRules[at + 1])) givers.set(identity, [oldRules[at + 1]]);
  }
  const rules: number[] = [];
  for (let at = 0; at < nextRules.length; at += 2) {
    const giver = givers.get(identityAt(next, nextRules, at))?.pop();
    if (giver !== undefined) rules.push(nextRules[at], giver, nextRules[at + 1]);
  }
  const indirectActions = [...next.objects].flatMap(([name, source]) => {
    const [[kind, port, id], giver] = [name.split(' '), old.objects.get(name)];
    return kind === 'indirect' && giver && identityOf(giver) === identityOf(source) ? [port, id, id].map(Number) : [];
  });
  return { rules, indirectActions };
}

/**
 * Replaces the configuration by what `build` makes from nothing, unless that returns false or throws.
 * Returns the numbers of rules, and of those that were there before.
 */
export function replaceConfiguration(
  session: Session,
  build: () => boolean,
): { rules: number; unchanged: number } | undefined {
  const { forwarder, journal, buffers } = session;
  const listRules = (): Float64Array => forwarder.client.connection.call('rulesByAge');
  let outcome: ReturnType<typeof replaceConfiguration>;
  forwarder.flow.settle();
  // An id whose text the journal has may since have gone to a rule of the program's.
  const oldRules = forwarder.client.unscripted ? new Float64Array() : listRules();
  try {
    Object.assign(session, { journal: new Journal(), buffers: new BufferSet(), replacing: { claimedPorts: [] } });
    let counts: typeof outcome;
    forwarder.replaceConfiguration(() => {
      if (!build()) return undefined;
      const nextRules = listRules();
      const heirs = heirsOf(journal, oldRules, session.journal, nextRules);
      counts = { rules: nextRules.length / 2, unchanged: heirs.rules.length / 3 };
      return heirs;
    });
    outcome = counts;
  } finally {
    Object.assign(session, { replacing: undefined }, !outcome && { journal, buffers });
  }
  return outcome;
}

export const describeLoad = ({ rules, unchanged }: { rules: number; unchanged: number }): string =>
  `${plural(rules, 'rule') || 'no rules'}, ${unchanged} unchanged`;

/** For a command that could not be undone if a later one failed. */
export function refuseInReplacement(words: Words, session: Session): void {
  if (session.replacing) words.fail('this command cannot be part of a configuration that is being loaded', 0);
}

export const CONFIG_COMMANDS: Command[] = [
  {
    name: 'config save',
    about: 'Writes the whole configuration as a script',
    parse(words, session) {
      const file = resolve(session.folder, words.path('a file'));
      return () => {
        refuseInReplacement(words, session);
        if (session.forwarder.client.unscripted)
          words.fail('a program has made rules or other objects through the library, and they have no text to save', 0);
        session.forwarder.files.checkOutput(file, isSavedOrEmpty(file) ? ['script', 'part'] : ['script']);
        if (session.rehearsing) return undefined;
        save(session, file);
        return { text: `Configuration saved to ${file}`, data: { file } };
      };
    },
  },
  {
    name: 'config load',
    about: 'Replaces the whole configuration by that of a script, in one step',
    parse(words, session) {
      const file = words.path('a file');
      return () => {
        refuseInReplacement(words, session);
        return { include: file, replaces: true };
      };
    },
  },
  {
    name: 'config version',
    about: 'Says which format a saved configuration has',
    parse(words) {
      const version = words.number(undefined, 'the version');
      if (version < 1 || version > CONFIG_VERSION)
        words.fail(
          `the configuration has format version ${version}, and this Weir reads version ${CONFIG_VERSION}`,
          words.at - 1,
        );
      return () => undefined;
    },
  },
];
