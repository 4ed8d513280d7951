/** Reads scripts as people save them, and splits them into the words of commands. */
import { closeSync, openSync, readSync } from 'node:fs';
import { fileError } from '../ports/files.js';

const MAX_COMMAND_LENGTH = 65536;
const CHUNK = 2 ** 16;
/** Text that is copied from a terminal may bring its prompt and its colours. */
const ESCAPE = '\x1b';
const COLOUR = new RegExp(`${ESCAPE}\\[[\\d;]*m`, 'g');
const PROMPT = /^\s*(?:testpmd|weir)>/;
/** JavaScript's \s has the non-breaking spaces and the byte-order mark. Web pages add zero-width ones. */
const WORD = /"[^"]*"(?!\S)|[^\s\u200b]+/g;
/** Up to the first # that is not in a word in quotes. */
const BEFORE_COMMENT = /^(?:(?<!\S)"[^"]*"(?!\S)|[^#])*/;

export interface Place {
  readonly line: number;
  readonly column: number;
}

/** One command. It may be continued over several lines with a backslash. */
export class SourceCommand {
  /** Without comments, prompts and backslashes. */
  text = '';
  /** Why it cannot be read at all. */
  problem?: string;
  private readonly lines: { number: number; text: string }[] = [];
  private length = 0;

  /** Returns whether the command goes on in the next line. */
  addLine(number: number, line: string): boolean {
    const blank = (part: string): string => ' '.repeat(part.length);
    let text = line.includes(ESCAPE) ? line.replace(COLOUR, blank) : line;
    if (text.includes('>')) text = text.replace(PROMPT, blank);
    if (text.includes('#')) text = (BEFORE_COMMENT.exec(text) as RegExpExecArray)[0];
    const continued = text.includes('\\') && text.trimEnd().endsWith('\\');
    if (continued) text = text.slice(0, text.lastIndexOf('\\'));
    this.length += line.length;
    if (this.length > MAX_COMMAND_LENGTH) this.problem = `a command has at most ${MAX_COMMAND_LENGTH} characters`;
    else if (text.includes('\0')) this.problem = 'this is not text: it has NUL bytes';
    if (this.problem && this.lines.length > 0) return continued;
    this.lines.push({ number, text });
    if (!this.problem) this.text = this.text ? `${this.text} ${text}` : text;
    return continued;
  }

  get words(): string[] {
    return this.text.match(WORD) ?? [];
  }

  get line(): number {
    return this.lines[0].number;
  }

  get isBlank(): boolean {
    return !this.problem && !/[^\s\u200b]/.test(this.text);
  }

  get isBinary(): boolean {
    return this.lines[0].text.includes('\0');
  }

  /** Where a word starts, or just past the last one. */
  placeOf(index: number): Place {
    let left = index;
    let end = { line: this.lines[0].number, column: 1 };
    for (const { number: line, text } of this.lines) {
      for (const word of text.matchAll(WORD)) {
        if (left-- === 0) return { line, column: word.index + 1 };
        end = { line, column: word.index + word[0].length + 1 };
      }
    }
    return end;
  }
}

/** A script is ASCII but for its comments, so UTF-16 shows by its zero bytes even without a byte-order mark. */
function encodingOf(start: Uint8Array): string {
  if ((start[0] === 0xff && start[1] === 0xfe) || (start[0] !== 0 && start[1] === 0)) return 'utf-16le';
  return (start[0] === 0xfe && start[1] === 0xff) || (start[0] === 0 && start[1] > 0) ? 'utf-16be' : 'utf-8';
}

/** The text of a file, a piece at a time. */
export function* readText(path: string): Generator<string> {
  const bytes = new Uint8Array(CHUNK);
  let fd = -1;
  const read = (): Uint8Array => {
    try {
      if (fd < 0) fd = openSync(path, 'r');
      return bytes.subarray(0, readSync(fd, bytes));
    } catch (error) {
      throw fileError('read', path, error);
    }
  };
  try {
    let chunk = read();
    const decoder = new TextDecoder(encodingOf(chunk));
    for (; chunk.length > 0; chunk = read()) yield decoder.decode(chunk, { stream: true });
    yield decoder.decode();
  } finally {
    if (fd >= 0) closeSync(fd);
  }
}

/** A line that is too long is cut just past the limit, so that it takes no memory. */
function* linesOf(pieces: Iterable<string>): Generator<string> {
  let rest = '';
  let afterReturn = false;
  for (const piece of pieces) {
    if (piece === '') continue;
    const lines = (afterReturn && piece.startsWith('\n') ? piece.slice(1) : piece).split(
      piece.includes('\r') ? /\r\n?|\n/ : '\n',
    );
    afterReturn = piece.endsWith('\r');
    lines[0] = rest + lines[0];
    rest = (lines.pop() as string).slice(0, MAX_COMMAND_LENGTH + 1);
    yield* lines;
  }
  yield rest;
}

export function* commandsIn(pieces: Iterable<string>): Generator<SourceCommand> {
  let command = new SourceCommand();
  let number = 0;
  for (const line of linesOf(pieces)) {
    if (command.addLine(++number, line)) continue;
    if (!command.isBlank) yield command;
    command = new SourceCommand();
  }
  if (!command.isBlank) yield command;
}
