/** Code that keeps the layers above IP right when the addresses in their pseudo-header change. */

import {
  anyOf,
  chunks,
  type I32,
  i32,
  isOneOf,
  load8,
  load32,
  type Operand,
  select,
} from '../../codegen/expression.js';
import { type FunctionBuilder, type Label, type Local, subroutine } from '../../codegen/function.js';
import { layer } from '../../protocol/catalogue.js';
import type { Bits, Checksum, Header } from '../../protocol/header.js';
import { icmp, ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6, ipv6Extension } from '../../protocol/headers/ipv6.js';
import { ICMP_ERRORS, QUOTE_OFFSET, UPPER_LAYERS } from '../../protocol/upper-layers.js';
import {
  adjustChecksum,
  changeBetween,
  changeOf,
  fold,
  mendChecksum,
  sumBytes,
  sumWords,
} from '../packet/checksums.js';
import { differs } from '../packet/fields.js';
import { contentsOf, hasStopsLeft, IPV6_ADDRESS_SIZE, lastStopOfIpv4, lastStopOfIpv6 } from '../packet/ip.js';
import { Position } from '../packet/position.js';

const DESTINATION_OPTIONS = 60;
/** RFC 8200, section 4.2, and RFC 6275, section 6.3. */
const Option = { pad: 0, homeAddress: 0xc9 };
/** Beside a sum of addresses: the destination is left out, because a routing header of an unknown type has it. */
const UNKNOWN_DESTINATION = 0x10000;

/** An IP packet that has been checked. */
export interface IpPacket {
  readonly header: Header;
  readonly start: I32;
  readonly end: I32;
}

/** A subroutine for each IP version. One that branches to `none` returns 0. */
function onIp(
  title: string,
  parameterNames: readonly string[],
  body: (ip: Position, header: Header, none: Label, ...parameters: Local[]) => Operand,
): (f: FunctionBuilder, ip: IpPacket, ...values: I32[]) => Local {
  const [four, six] = [ipv4, ipv6].map((header) =>
    subroutine(`${title}_${header.name}`, ['ip', 'end', ...parameterNames], (f, start, end, ...parameters) => {
      f.block((none) => f.return(body(Position.ofIp(f, layer(header), start, end, none), header, none, ...parameters)));
      return 0;
    }),
  );
  return (f, { header, start, end }, ...values) => (header.name === ipv4.name ? four : six)(f, start, end, ...values);
}

function findHomeAddress(f: FunctionBuilder, start: I32, after: I32, source: Local): void {
  const at = f.let('option', start.add(2));
  f.while(at.add(2 + IPV6_ADDRESS_SIZE).le(after), () => {
    f.if(load8(at).eq(Option.homeAddress).and(load8(at, 1).eq(IPV6_ADDRESS_SIZE)), () => source.set(at.add(2)));
    at.increase(select(load8(at).eq(Option.pad), i32(1), load8(at, 1).add(2)));
  });
}

function ipv6Addresses(ip: Position): I32 {
  const { f } = ip;
  const [source, own] = [f.let('source', ip.start.add(8)), ip.start.add(24)];
  const [destination, unknown] = [f.let('destination', sumWords(own, 0, IPV6_ADDRESS_SIZE)), f.let('unknown', 0)];
  f.block((cut) =>
    contentsOf(ip, cut, (header, protocol, start, after) => {
      if (header !== ipv6Extension) return;
      f.if(protocol.eq(DESTINATION_OPTIONS), () => findHomeAddress(f, start, after, source));
      f.block((done) => {
        done.goIf(hasStopsLeft(f, protocol, start).isZero());
        destination.set(0);
        unknown.set(UNKNOWN_DESTINATION);
        const { at, shared } = lastStopOfIpv6(f, start, after, done);
        unknown.set(0);
        f.for(0, IPV6_ADDRESS_SIZE, 1, (n) =>
          destination.increase(load8(select(n.lt(shared), own, at).add(n)).shl(n.and(1).shl(3))),
        );
      });
    }),
  );
  return fold(f, sumWords(source, 0, IPV6_ADDRESS_SIZE).add(destination)).or(unknown);
}

/**
 * The folded sum of the addresses in a packet's pseudo-header. Those are the end points': the last stop of a source route
 * that has stops left (RFC 8200, section 8.1), and a mobile node's home address.
 */
const endPoints = onIp('endPoints', [], (ip, header) => {
  if (header === ipv6) return ipv6Addresses(ip);
  const { f, start } = ip;
  const stop = lastStopOfIpv4(f, start, ip.after);
  return fold(f, sumWords(start, 12, 4).add(sumWords(f.let('destination', select(stop, stop, start.add(16))), 0, 4)));
});

export const pseudoAddresses = (f: FunctionBuilder, ip: IpPacket): I32 => endPoints(f, ip).and(0xffff);

/** Adjusts the checksum above IP for a change in its pseudo-header, in whichever fragment it lies. Returns its own change. */
export const mendUpperLayer = onIp('mendUpperLayer', ['change'], (ip, header, none, change) => {
  const { f, end } = ip;
  const { protocol, at, offset } = contentsOf(ip, none);
  const [place, zeroIsAbsent] = [f.let('place', 0), f.let('zeroIsAbsent', 0)];
  for (const upper of Object.values(UPPER_LAYERS)) {
    const pseudoHeader = header === ipv4 ? upper.overIpv4 : undefined;
    if (pseudoHeader === 'never') continue;
    f.if(protocol.eq(upper.protocol), () => {
      if (upper.version3) none.goIf(offset.or(at.ge(end)).or(differs(f, at, upper.version3, 3)));
      if (pseudoHeader === 'disputed') none.goIf(sumBytes(f, at, end).eq(0xffff));
      place.set(upper.at);
      zeroIsAbsent.set(Number(upper.zeroIsAbsent ?? 0));
    });
  }
  const field = f.let('field', at.add(place).sub(offset));
  none.goIf(place.isZero().or(place.lt(offset)).or(field.add(2).gt(end)));
  f.if(zeroIsAbsent, () => f.return(mendChecksum(f, field, { at: 0, zeroIsAbsent: true }, change)));
  return mendChecksum(f, field, { at: 0 }, change);
});

/** Mends the checksum above IP, given the end points from before an edit. Returns the change in that. */
function mendSince(f: FunctionBuilder, ip: IpPacket, before: I32): I32 {
  const [after, change] = [endPoints(f, ip), f.let('change', 0)];
  // Where the destination has only now become unknown, it is most likely the same.
  f.if(after.ne(before).and(after.xor(before).lt(UNKNOWN_DESTINATION)), () =>
    change.set(mendUpperLayer(f, ip, changeBetween(before.and(0xffff), after.and(0xffff)))),
  );
  return change;
}

/** Call before an edit. What it returns mends the checksum above IP afterwards, and gives the change in that. */
export function notingEndPoints(f: FunctionBuilder, ip: IpPacket): (edited?: IpPacket) => I32 {
  const before = endPoints(f, ip);
  return (edited = ip) => mendSince(f, edited, before);
}

/** The ICMP error that a packet holds, and the packet that this quotes. */
function errorIn(ip: Position, header: Header, none: Label): { message: I32; quote: IpPacket } {
  const { protocol, at, offset } = contentsOf(ip, none);
  const errors = ICMP_ERRORS[header.name as keyof typeof ICMP_ERRORS];
  none.goIf(offset.or(protocol.ne(errors.protocol)));
  const { start, end } = Position.ofIp(ip.f, layer(header), at.add(QUOTE_OFFSET), ip.end, none);
  none.goIf(isOneOf(load8(at), errors.types).isZero());
  return { message: at, quote: { header, start, end } };
}

/** An error goes back the way that the quoted packet came, so its source stands for that one's destination, and the reverse. */
function mirrors({ addresses }: Header): { own: number; quoted: number; size: number }[] {
  const [first, size] = [(addresses as Bits).offset / 8, (addresses as Bits).width / 16];
  return [0, 1].map((side) => ({ own: first + side * size, quoted: first + (1 - side) * size, size }));
}

/** A bit for each address of an ICMP error that its quote has too. */
const quotedAddresses = onIp('quotedAddresses', [], (ip, header, none) => {
  const { quote } = errorIn(ip, header, none);
  const differences = ({ own, quoted, size }: ReturnType<typeof mirrors>[0]): I32 =>
    anyOf(chunks(size, 4).map(([at]) => load32(ip.start, own + at).xor(load32(quote.start, quoted + at))));
  return anyOf(mirrors(header).map((mirror, side) => differences(mirror).isZero().shl(side)));
});

/**
 * Gives a quote the error's new addresses on those sides (RFC 5508, section 4.2), so that its receiver can find the
 * connection. The error's checksum takes up all the changes.
 */
const followInQuote = onIp('followInQuote', ['sides'], (ip, header, none, sides) => {
  const { f } = ip;
  const { message, quote } = errorIn(ip, header, none);
  const mendAbove = notingEndPoints(f, quote);
  const total = changeOf(f, quote.start, header.addresses as Bits, () => {
    for (const [side, { own, quoted, size }] of mirrors(header).entries())
      f.if(sides.and(1 << side), () => f.copy(quote.start, quoted, ip.start, own, size));
  });
  if (header.checksum) total.increase(mendChecksum(f, quote.start, header.checksum, total));
  adjustChecksum(f, message, icmp.checksum as Checksum, total.add(mendAbove()));
  return 0;
});

const SIDES_SHIFT = 24;

/** What `followAddresses` needs to know of a packet as it was before its addresses changed. */
export const noteAddresses = onIp('noteAddresses', [], ({ f, start, end }, header) => {
  const packet = { header, start, end };
  return endPoints(f, packet).or(quotedAddresses(f, packet).shl(SIDES_SHIFT));
});

/** Mends all that depends on a packet's addresses, after its own header. Returns the change that this makes to the packet. */
export const followAddresses = onIp('followAddresses', ['noted'], ({ f, start, end }, header, _, noted) => {
  const packet = { header, start, end };
  const change = mendSince(f, packet, noted.and(2 ** SIDES_SHIFT - 1));
  f.if(noted.shr(SIDES_SHIFT), () => followInQuote(f, packet, noted.shr(SIDES_SHIFT)));
  return change;
});
