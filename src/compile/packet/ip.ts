/** Code that reads what both IP versions have in their own ways: fragments, extension headers and source routes. */

import { type I32, i32, isOneOf, load8, select } from '../../codegen/expression.js';
import { type FunctionBuilder, type Label, type Local, subroutine } from '../../codegen/function.js';
import { ETHERNET, type Layer, layer } from '../../protocol/catalogue.js';
import type { Bits, Header } from '../../protocol/header.js';
import { ah } from '../../protocol/headers/ipsec.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6, ipv6Extension, ipv6Fragment, ipv6Routing } from '../../protocol/headers/ipv6.js';
import { differs, readBits } from './fields.js';
import { checkHeader } from './header-checks.js';
import type { Position } from './position.js';

/** RFC 791, section 3.1. */
const Option = { end: 0, nothing: 1, looseRoute: 131, strictRoute: 137 };
/** RFC 2460, RFC 6275, RFC 6554 and RFC 8754. */
const RoutingType = { sourceRoute: 0, mobile: 2, rpl: 3, segments: 4 };
export const IPV6_ADDRESS_SIZE = 16;

/** The layers from the start of a packet to its IP header. After a decapsulation it may have no Ethernet header. */
export const beforeIp = (start: Position): Layer[] => (start.known.announced ? [] : [ETHERNET]);

/** 1 if an IP header is that of a fragment. */
export function isFragment(ip: Position): I32 {
  const result = ip.f.let('fragment', 0);
  ip.each(({ fragment }) =>
    result.set(fragment?.part ? differs(ip.f, ip.start, fragment.part, 0) : ip.isFollowedBy(ipv6Fragment.name)),
  );
  return result;
}

/** Not 0 if the rest of an IP packet's payload lies in other fragments. An atomic fragment (RFC 6946) is whole. */
export function isPartial(ip: Position): I32 {
  const { f } = ip;
  const result = f.let('partial', 0);
  const read = ({ fragment }: Header, start: I32): void =>
    fragment && result.set(differs(f, start, fragment.offset, 0).or(differs(f, start, fragment.more, 0)));
  ip.each((header) => read(header, ip.start));
  if (ip.headers.some(({ name }) => name === ipv6.name))
    ip.ifNext([layer(ipv6Fragment)], ({ start }) => read(ipv6Fragment, start));
  return result;
}

/** What follows an IP header and its extension headers. In a fragment, `at` is `offset` bytes into that. */
export interface Contents {
  readonly protocol: Local;
  readonly at: Local;
  readonly offset: Local;
  readonly more: Local;
}

/** Steps over the extension headers and AH. `visit` gets each, with the protocol number that announced it. */
export function contentsOf(
  ip: Position,
  miss: Label,
  visit?: (header: Header, protocol: I32, start: I32, after: I32) => void,
): Contents {
  const { f } = ip;
  const [protocol, offset, more] = ['protocol', 'offset', 'more'].map((name) => f.let(name, 0));
  const [at, end] = [f.let('contents', ip.after), f.let('end', ip.end)];
  const leave = ({ next, fragment }: Header, start: I32): void => {
    protocol.set(readBits(f, start, next?.by as Bits));
    if (!fragment) return;
    offset.set(readBits(f, start, fragment.offset).shl(3));
    more.set(more.or(readBits(f, start, fragment.more)));
  };
  ip.each((network) => {
    leave(network, ip.start);
    f.loop((again) =>
      f.if(offset.isZero(), () => {
        for (const header of network.name === ipv6.name ? [ipv6Extension, ipv6Fragment, ah] : [ah]) {
          f.if(isOneOf(protocol, header.selectedBy.ip), () => {
            const start = f.let(header.name, at);
            checkHeader(f, header, { start, after: at, end }, miss);
            visit?.(header, protocol, start, at);
            leave(header, start);
            again.go();
          });
        }
      }),
    );
  });
  return { protocol, at, offset, more };
}

/** The address of the last stop in the source route of a checked IPv4 header, or 0 if it has no stops left. */
export const lastStopOfIpv4 = subroutine('lastStop', ['ip', 'after'], (f, ip, after) => {
  const at = f.let('option', ip.add(ipv4.size));
  f.block((none) =>
    f.while(at.add(2).lt(after), () => {
      const type = f.let('type', load8(at));
      const size = f.let('size', select(type.eq(Option.nothing), i32(1), load8(at, 1)));
      none.goIf(type.eq(Option.end).or(size.isZero()).or(at.add(size).gt(after)));
      const hasStops = size.ge(7).and(load8(at, 2).le(size));
      f.if(isOneOf(type, [Option.looseRoute, Option.strictRoute]).and(hasStops), () => f.return(at.add(size).sub(4)));
      at.increase(size);
    }),
  );
  return 0;
});

export const hasStopsLeft = (f: FunctionBuilder, protocol: I32, extension: I32): I32 =>
  isOneOf(protocol, ipv6Routing.selectedBy.ip).and(differs(f, extension, ipv6Routing.fields.ext_seg_left, 0));

/** The last stop of a routing header. Its first `shared` bytes are the packet's destination's, and the rest lie as if it were at `at`. */
export function lastStopOfIpv6(f: FunctionBuilder, start: I32, after: I32, unknown: Label): { at: I32; shared: I32 } {
  const type = f.let('type', readBits(f, start, ipv6Routing.fields.ext_type));
  const [at, shared] = [f.let('stop', after.sub(IPV6_ADDRESS_SIZE)), f.let('shared', 0)];
  unknown.goIf(isOneOf(type, Object.values(RoutingType)).isZero());
  f.if(type.eq(RoutingType.segments), () => at.set(start.add(ipv6Routing.size)));
  f.if(type.eq(RoutingType.rpl), () => {
    shared.set(load8(start, 4).and(0xf));
    at.set(at.sub(load8(start, 5).shr(4)));
  });
  unknown.goIf(at.add(shared).lt(start.add(ipv6Routing.size)).or(at.add(IPV6_ADDRESS_SIZE).gt(after)));
  return { at, shared };
}
