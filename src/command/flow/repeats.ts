/**
 * A long script is a few rules repeated with other values. Once a `flow create` has been parsed, the text between its
 * values is remembered, and a line with the same text between its own skips the parser and the planner. Any doubt sends
 * a line the ordinary way, which is also the only one that reports a wrong value.
 */

import type { PreparedRule } from '../../api/flow/flows.js';
import { FlowError, type Flows, type Rule } from '../../api/index.js';
import { type Hole, readValue, type Words } from '../syntax/words.js';

const MOST_REMEMBERED = 8;
/**
 * Remembering a line costs as much as parsing a hundred, and is of no use where masks or prefixes differ, as in routes. So it
 * is paid for from a credit, which lines earn slowly, and faster when they fit.
 */
const Credit = { most: 16, forLine: 1 / 1024, forFit: 1 / 64 };

interface Pattern {
  readonly text: RegExp;
  readonly holes: readonly (Pick<Hole, 'type'> & { readonly target: Record<string, unknown>; readonly key: string })[];
  readonly prepared: PreparedRule;
}

export class Repeats {
  private patterns: Pattern[] = [];
  private credit = Credit.most;

  constructor(private readonly flow: Flows) {}

  /** Any other command may change what a rule means. */
  forget(): void {
    this.patterns = [];
  }

  remember(words: Words, rule: Rule, prepared: PreparedRule): void {
    this.credit = Math.min(this.credit + Credit.forLine, Credit.most);
    if (rule.userId !== undefined || words.lacksMasks || this.credit < 1) return;
    this.credit--;
    const open = words.holes.flatMap(({ word, type, owner, key }) => {
      const item = rule.pattern.indexOf(owner as never);
      const target = item < 0 ? owner : prepared.openCondition(item, key);
      const isOverwritten = words.holes.some(
        (later) => later.word > word && later.owner === owner && later.key === key,
      );
      return target && !isOverwritten
        ? { word, type, target: target as Record<string, unknown>, key: item < 0 ? key : 'value' }
        : [];
    });
    const parts = words.all.map((word, n) =>
      open.some((hole) => hole.word === n) ? '(\\S+)' : word.replace(/\W/g, '\\$&'),
    );
    this.patterns.unshift({ text: new RegExp(`^\\s*${parts.join('\\s+')}\\s*$`), holes: open, prepared });
    this.patterns.length = Math.min(this.patterns.length, MOST_REMEMBERED);
  }

  /** Creates the line's rule and returns its id, or returns -1. */
  create(line: string, done: (error: FlowError | undefined, id: number, port: number) => void): number {
    for (const { text, holes, prepared } of this.patterns) {
      const found = text.exec(line);
      if (!found) continue;
      for (let n = 0; n < holes.length; n++) {
        const value = readValue(holes[n].type, found[n + 1]);
        if (value === undefined) return -1;
        holes[n].target[holes[n].key] = value;
      }
      try {
        this.credit += Credit.forFit;
        return this.flow.createSoon(prepared, (error, id) => done(error, id, prepared.scope.port));
      } catch (error) {
        if (!(error instanceof FlowError)) throw error;
      }
    }
    return -1;
  }
}
