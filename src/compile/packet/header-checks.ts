/** Code that checks one header, and finds the parts inside it. */

import { type I32, i32, load8, load16, min, swap16 } from '../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../codegen/function.js';
import type { Bits, Header, Length, Locator } from '../../protocol/header.js';
import { NO_NEXT_HEADER } from '../../protocol/headers/ipv6.js';
import { differs, readBits } from './fields.js';

/** Longer than any frame, and small enough that no sum of lengths overflows. */
const TOO_LONG = 2 ** 19;
const GTP_EXTENSION_FLAG = 0x04;
const L2TP_OFFSET_FLAG = 0x02;

export function lengthOf(f: FunctionBuilder, start: I32, { base, terms }: Length): I32 {
  return terms.reduce((sum, { bits, scale, mask, as }) => {
    const field = mask === undefined ? readBits(f, start, bits) : readBits(f, start, bits).and(mask);
    const count = as === 'ones' ? field.popcount() : as === 'any' ? field.ne(0) : field;
    return sum.add(
      (2 ** bits.width * scale > TOO_LONG ? min(f.let('count', count), Math.ceil(TOO_LONG / scale)) : count).mul(scale),
    );
  }, i32(base));
}

/** Visits GTP's extension headers from `at` on, where the byte before each gives its type. Leaves `at` after the last. */
function eachGtpExtension(f: FunctionBuilder, at: Local, end: I32, miss: Label, visit?: (type: I32) => void): void {
  f.while(load8(at.sub(1)), () => {
    miss.goIf(at.ge(end));
    const size = f.let('size', load8(at).shl(2));
    miss.goIf(size.isZero().or(at.add(size).gt(end)));
    visit?.(load8(at.sub(1)));
    at.increase(size);
  });
}

/** Where a header lies. A check moves all but `start`. */
export interface Span {
  readonly start: I32;
  readonly after: Local;
  readonly end: Local;
  readonly limit?: Local;
}

/** Where to go when the bytes end inside a header, or inside its tail. */
export interface Shortfalls {
  readonly short?: Label;
  readonly shortTail?: Label;
}

/** Checks the header at `start` and sets `after` to its end. If it says where the packet ends, that is `limit`, and `end` is no later. */
export function checkHeader(
  f: FunctionBuilder,
  header: Header,
  { start, after, end, limit }: Span,
  miss: Label,
  { short = miss, shortTail = short }: Shortfalls = {},
): void {
  after.set(start.add(header.size));
  short.goIf(after.gt(end));
  for (const { bits, value } of header.requires ?? []) miss.goIf(differs(f, start, bits, value));
  if (header.nonZero) miss.goIf(differs(f, start, header.nonZero, 0).isZero());
  if (header.length) {
    const length = f.let('length', lengthOf(f, start, header.length));
    if (header.length.base < header.size) miss.goIf(length.lt(header.size));
    short.goIf(length.gt(end.sub(start)));
    after.set(start.add(length));
  }
  if (header.tail === 'gtp')
    f.if(load8(start).and(GTP_EXTENSION_FLAG), () => eachGtpExtension(f, after, end, shortTail));
  if (header.tail === 'l2tp') {
    f.if(load8(start).and(L2TP_OFFSET_FLAG), () => after.increase(swap16(load16(after.sub(2)))));
    shortTail.goIf(after.gt(end));
  }

  const { extent } = header;
  if (!extent?.endsPacket) return;
  const stated = f.let('stated', readBits(f, start, extent.bits));
  f.block((unstated) => {
    // A packet says 0 and fills the frame if it is too long for the field, or was captured before its segmentation.
    f.if(stated.isZero(), () => unstated.goIf(differs(f, start, header.next?.by as Bits, NO_NEXT_HEADER)));
    stated.set(start.add(stated).add(extent.base));
    limit?.set(stated);
    end.set(min(stated, end));
    if (extent.base < header.size) miss.goIf(after.gt(end));
  });
}

/** Where a part of a checked header starts, and how far its fields may reach. */
export function locate(
  f: FunctionBuilder,
  locator: Locator,
  header: { start: I32; after: I32; end: I32 },
  miss: Label,
): { at: I32; limit: I32 } {
  const { start, after, end } = header;
  if (locator.find === 'offset') {
    if (locator.onlyIf) miss.goIf(differs(f, start, locator.onlyIf, 0).isZero());
    const distance = f.let('distance', lengthOf(f, start, locator.by));
    miss.goIf(distance.gt(end.sub(start)));
    return { at: f.let('part', start.add(distance)), limit: end };
  }
  const at = f.let('part', start.add(locator.find === 'gtpExtension' ? 12 : 8));
  const limit = f.let('limit', after);
  f.block((found) => {
    if (locator.find === 'gtpExtension') {
      miss.goIf(load8(start).and(GTP_EXTENSION_FLAG).isZero());
      eachGtpExtension(f, at, after, miss, (type) => found.goIf(type.eq(locator.type)));
    } else {
      f.while(at.lt(after), () => {
        limit.set(at.add(4).add(load8(at, 3).and(0x1f).shl(2)));
        miss.goIf(limit.gt(after));
        const isClass = locator.class === undefined ? i32(1) : swap16(load16(at)).eq(locator.class);
        found.goIf(locator.type === undefined ? isClass : isClass.and(load8(at, 2).eq(locator.type)));
        at.set(limit);
      });
    }
    miss.go();
  });
  return { at, limit };
}
