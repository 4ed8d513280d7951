/** How steps change what outlives a packet. A worker does so at once, but the kernel path may yet hand the packet over. */
import { atomicAdd64, type I32, type I64, i32 } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import { tally } from '../../memory/access.js';
import { Counter } from '../../memory/counter-pool.js';
import { wireLength } from '../packet/metadata.js';

export interface Ledger {
  /** How many packets on the wire one stands for, and how many bytes. */
  readonly packets: I32;
  bytes(packet: I32): I32;
  /** Adds those packets, and some bytes, to a `Counter`. Others may be adding to one that `isShared`. */
  count(f: FunctionBuilder, counter: I32, bytes: I32, isShared: boolean): void;
  /** Notes that tokens have been taken from the word at an address. */
  spent?(f: FunctionBuilder, address: I32, tokens: I64): void;
  /** Notes the colour that a meter has given, and the one that it was given. */
  marked?(f: FunctionBuilder, color: I32, input: I32): void;
}

export function addToCounter(f: FunctionBuilder, counter: I32, packets: I32, bytes: I32, isShared: boolean): void {
  for (const [member, amount] of [
    [Counter.packets, packets],
    [Counter.bytes, bytes],
  ] as const) {
    if (isShared) f.discard(atomicAdd64(counter, member.offset, amount.wide()));
    else tally(f, counter, member, amount);
  }
}

export const AT_ONCE: Ledger = {
  packets: i32(1),
  bytes: wireLength,
  count: (f, counter, bytes, isShared) => addToCounter(f, counter, i32(1), bytes, isShared),
};
