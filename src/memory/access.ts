/** Generated code's access to the members of a record. */
import { type I32, type I64, load8, load16, load32, load64, type Operand } from '../codegen/expression.js';
import type { FunctionBuilder } from '../codegen/function.js';
import type { Member } from './layout.js';

type Narrow = Member<'u8' | 'u16' | 'u32'>;
type Wide = Member<'u64' | 'f64'>;

/** An f64 comes back as its bits, which for values that are not negative order as the values do. */
export function get(record: Operand, member: Narrow): I32;
export function get(record: Operand, member: Wide): I64;
export function get(record: Operand, member: Member): I32 | I64 {
  return { u8: load8, u16: load16, u32: load32, u64: load64, f64: load64 }[member.type](record, member.offset);
}

export function put(f: FunctionBuilder, record: Operand, member: Narrow, value: Operand): void;
export function put(f: FunctionBuilder, record: Operand, member: Wide, value: Operand<'i64'>): void;
export function put(f: FunctionBuilder, record: Operand, member: Member, value: Operand | Operand<'i64'>): void {
  f.store(member.size, record, member.offset, value);
}

/** Adds to a 64-bit counter. Each counter has one writer, so this needs no atomic instruction. */
export function tally(
  f: FunctionBuilder,
  record: I32,
  member: { readonly offset: number },
  amount: I32 | number,
): void {
  f.store(
    8,
    record,
    member.offset,
    load64(record, member.offset).add(typeof amount === 'number' ? amount : amount.wide()),
  );
}
