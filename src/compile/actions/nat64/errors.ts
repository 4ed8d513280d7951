/** Translates an ICMP error, and the packet that it quotes (RFC 7915, sections 4.2, 4.3, 5.2 and 5.3). */

import { type I32, i32, isOneOf, load8, max, min, select } from '../../../codegen/expression.js';
import type { FunctionBuilder, Label } from '../../../codegen/function.js';
import { layer } from '../../../protocol/catalogue.js';
import { bits } from '../../../protocol/header.js';
import { ipv4 } from '../../../protocol/headers/ipv4.js';
import { ipv6, ipv6Fragment } from '../../../protocol/headers/ipv6.js';
import { LEAST_EXTENDED_QUOTE, LEAST_MTU, MTU_PLATEAUS } from '../../../protocol/icmp-translation.js';
import { fold, sumBytes } from '../../packet/checksums.js';
import { readBits, writeBits } from '../../packet/fields.js';
import { Position } from '../../packet/position.js';
import {
  type Carried,
  ICMP_SIZE,
  icmpPseudoHeader,
  isEcho,
  mendContents,
  readHeader,
  type Translation,
  writeHeader,
} from './header.js';

/** Makes room before an address, or removes what follows it, by moving all that is in front. */
export type Splice = (at: I32, bytes: I32) => void;

const GROWTH = ipv6.size - ipv4.size;
const [TYPE_AND_CODE, REST] = [bits(0, 32), bits(32, 32)];

function newMtu(f: FunctionBuilder, { to }: Translation, rest: I32, quoted: Carried): I32 {
  if (to.ip === ipv4) {
    const saved = quoted.isFragment.mul(ipv6Fragment.size).add(GROWTH);
    return min(f.let('mtu', max(rest, saved.add(LEAST_MTU[4])).sub(saved)), 0xffff);
  }
  const mtu = f.let('mtu', rest.and(0xffff));
  // A router from before RFC 1191 gives none.
  f.if(mtu.isZero(), () => {
    for (const plateau of MTU_PLATEAUS) f.if(quoted.length.add(ipv4.size).gt(plateau), () => mtu.set(plateau));
  });
  return max(mtu.add(GROWTH), LEAST_MTU[6]);
}

function newPointer(f: FunctionBuilder, { from, to }: Translation, rest: I32, refused: Label): I32 {
  const [old, pointer] = [f.let('old', from.ip === ipv4 ? rest.shr(24) : rest), f.let('pointer', -1)];
  for (const [first, last, target] of from.pointers) f.if(old.sub(first).le(last - first), () => pointer.set(target));
  refused.goIf(pointer.eq(-1));
  return to.ip === ipv4 ? pointer.shl(24) : pointer;
}

/** The two words of the new message's header, with no checksum. */
function newHeader(f: FunctionBuilder, way: Translation, message: I32, quoted: Carried, refused: Label): I32[] {
  const [type, code, rest] = [load8(message), load8(message, 1), f.let('rest', readBits(f, message, REST))];
  const [first, second] = [f.let('typeAndCode', 0), f.let('newRest', 0)];
  f.block((known) => {
    for (const { type: wanted, codes, to, holds } of way.from.errors) {
      f.if(type.eq(wanted).and(codes ? isOneOf(code, codes) : 1), () => {
        first.set(
          i32(to[1] ?? code)
            .shl(16)
            .or(to[0] << 24),
        );
        if (holds === 'mtu') second.set(newMtu(f, way, rest, quoted));
        if (holds === 'pointer') second.set(newPointer(f, way, rest, refused));
        if (holds === 'nextHeader') second.set(ipv6.fields.proto.offset / 8);
        known.go();
      });
    }
    refused.go();
  });
  return [first, second];
}

/** Where the quote ends, which is before the message's end if an extension follows (RFC 4884). */
function endOfQuote(f: FunctionBuilder, { from }: Translation, { at: message, end }: Carried): I32 {
  const { types, at, unit } = from.quoteLength;
  const stated = f.let(
    'stated',
    load8(message, at)
      .mul(unit)
      .mul(isOneOf(load8(message), types)),
  );
  const extension = message.add(ICMP_SIZE).add(stated);
  return f.let('quoteEnd', select(stated.ge(LEAST_EXTENDED_QUOTE).and(extension.lt(end)), extension, end));
}

/** Pads or cuts the quote to a length that the new message can state. One that cannot state any loses the extension. */
function keepExtension(f: FunctionBuilder, { to }: Translation, outer: Carried, extension: I32, splice: Splice): void {
  const { types, at, unit } = to.quoteLength;
  const resize = (): void => {
    const length = f.let('length', extension.sub(outer.at).sub(ICMP_SIZE));
    const wanted = f.let('wanted', max(f.let('most', min(length, 0xff * unit).and(-unit)), LEAST_EXTENDED_QUOTE));
    const padding = f.let('padding', wanted.sub(length));
    splice(f.let('cut', select(padding.ltSigned(0), extension.add(padding), extension)), padding);
    f.for(extension.sub(padding), extension, 1, (byte) => f.store(1, byte, 0, 0));
    f.store(1, outer.at, at, wanted.shr(Math.log2(unit)));
  };
  f.if(isOneOf(load8(outer.at), types), resize, () => outer.end.set(extension));
}

/** Leaves the new message in `outer` with a checksum of 0. `splice` keeps `outer.at` at its start. */
export function translateError(
  f: FunctionBuilder,
  way: Translation,
  outer: Carried,
  splice: Splice,
  refused: Label,
): void {
  const { at: message, end, length } = outer;
  // The checksum is made afresh, so it must have been right.
  const sum = sumBytes(f, message, end).add(icmpPseudoHeader(f, way.from, outer.addresses, length));
  refused.goIf(fold(f, sum).ne(0xffff).or(message.add(length).ne(end)));
  const quoteEnd = endOfQuote(f, way, outer);
  const quote = Position.ofIp(f, layer(way.from.ip), f.let('quote', message.add(ICMP_SIZE)), quoteEnd, refused);
  const quoted = readHeader(quote, way, refused);
  f.if(quoted.isIcmp, () => refused.goIf(isEcho(way.from, quoted.at).isZero()));
  const header = newHeader(f, way, message, quoted, refused);

  splice(quote.start, f.let('growth', quoted.size.sub(quoted.at.sub(quote.start))));
  mendContents(f, way, quoted, writeHeader(f, way, quoted));
  for (const [n, word] of [TYPE_AND_CODE, REST].entries()) writeBits(f, message, word, header[n]);
  f.if(quoteEnd.lt(end), () => keepExtension(f, way, outer, quoteEnd, splice));
  // RFC 4443, section 2.4 (c).
  if (way.to.ip === ipv6) end.set(min(message.add(LEAST_MTU[6] - ipv6.size), end));
  length.set(end.sub(message));
}
