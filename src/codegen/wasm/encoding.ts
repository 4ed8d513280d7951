/** The primitive encodings of the WebAssembly binary format (core specification, chapter 5). */
import type { ValueType } from '../form.js';

/** Bytes as a tree, so that joining code never copies it. */
export type Code = number | readonly Code[];

export const TYPE_CODES: Record<ValueType, number> = { i32: 0x7f, i64: 0x7e, v128: 0x7b };

export function unsigned(value: number): Code {
  if (!Number.isInteger(value) || value < 0) throw new RangeError(`${value} is not an unsigned integer`);
  return value < 0x80 ? value : [(value & 0x7f) | 0x80, unsigned(Math.floor(value / 0x80))];
}

export function signed32(value: number): Code {
  return value >= -64 && value < 64 ? value & 0x7f : [(value & 0x7f) | 0x80, signed32(value >> 7)];
}

export function signed64(value: bigint): Code {
  const low = Number(value & 0x7fn);
  return value >= -64n && value < 64n ? low : [low | 0x80, signed64(value >> 7n)];
}

/** It runs before V8 has optimised it, and there an iterator or a call for each byte would double the time to start. */
export function flatten(code: readonly Code[], into: number[] = []): number[] {
  for (let n = 0; n < code.length; n++) {
    const part = code[n];
    if (typeof part === 'number') into.push(part);
    else flatten(part, into);
  }
  return into;
}

/** Prefixes a count of entries. */
export function vector(entries: readonly Code[]): Code {
  return [unsigned(entries.length), entries];
}

/** Prefixes a length in bytes. */
export function sized(code: Code): Code {
  return vector(flatten([code]));
}

export function name(text: string): Code {
  return vector([...Buffer.from(text)]);
}
