/** Code that tells what follows a header, as an EtherType, and steps over the headers that only wrap something. */

import { type I32, i32, isOneOf, load8, select } from '../../codegen/expression.js';
import { type FunctionBuilder, type Label, type Local, subroutine } from '../../codegen/function.js';
import { ANY_IP, etherTypeOf, HEADERS, selectors } from '../../protocol/catalogue.js';
import type { Header } from '../../protocol/header.js';
import { arp, BRIDGED_ETHERNET, eTag, eth, vlan } from '../../protocol/headers/ethernet.js';
import { gre } from '../../protocol/headers/gre.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { mpls } from '../../protocol/headers/others.js';
import { pppoeSession } from '../../protocol/headers/ppp.js';
import { nsh } from '../../protocol/headers/vxlan.js';
import { ERSPAN, ERSPAN_TYPE, LEAST_ETHER_TYPE, OTHER_TAGS, snap } from '../../protocol/headers/wrappers.js';
import { sumBytes } from './checksums.js';
import { differs, readBits } from './fields.js';
import { checkHeader } from './header-checks.js';

/** What a tunnel can carry. */
export const PAYLOADS: readonly Header[] = [eth, ipv4, ipv6, mpls, nsh];

/** Bytes of some EtherType, or of 0 if nothing has said what they are. They would end at `limit` if all were there. */
export interface Payload {
  readonly type: Local;
  readonly at: Local;
  readonly end: Local;
  readonly limit: I32;
}

/** The pseudowire control word of RFC 4385, which starts with four bits of 0. */
const CONTROL_WORD_SIZE = 4;

export const isType = (type: I32, ...headers: readonly Header[]): I32 =>
  isOneOf(
    type,
    headers.flatMap(({ selectedBy }) => selectedBy.ethertype ?? []),
  );

/** Whether a type is that of a header which Weir knows, and which cannot start a frame. */
export const isBare = (type: I32): I32 => isType(type, ...HEADERS.filter((header) => header !== eth));

export const typeByVersion = (ip: I32): I32 =>
  select(load8(ip).shr(4).eq(6), i32(etherTypeOf(ipv6)), etherTypeOf(ipv4));

/** The type of IP packet that bytes are beyond reasonable doubt, or 0. A version alone proves nothing: a MAC address may start so. */
export const provenIp = subroutine('provenIp', ['at', 'end', 'limit'], (f, at, end, limit) => {
  for (const ip of ANY_IP.headers) {
    f.block((other) => {
      const span = { start: at, after: f.let('after', at), end: f.let('end', end), limit: f.let('stated', 0) };
      checkHeader(f, ip, span, other);
      f.if(span.limit.ne(limit), () => other.goIf(ip.checksum ? sumBytes(f, at, span.after).ne(0xffff) : i32(1)));
      f.return(etherTypeOf(ip));
    });
  }
  return 0;
});

/** Whether bytes are an Ethernet frame with IP or ARP in it. */
const isProvenFrame = subroutine('isProvenFrame', ['at', 'end', 'limit'], (f, at, end, limit) => {
  f.block((no) => {
    const payload = { type: f.let('type', BRIDGED_ETHERNET), at, end, limit };
    stepOver(f, [eth, vlan], payload, no);
    f.if(isType(payload.type, ...ANY_IP.headers), () => f.return(provenIp(f, at, end, limit).eq(payload.type)));
    no.goIf(isType(payload.type, arp).isZero());
    checkHeader(f, arp, { start: at, after: f.let('after', at), end }, no);
    f.return(1);
  });
  return 0;
});

/** Where nothing says what follows, it is Ethernet unless it is clearly IP. */
export const guessType = subroutine('guessType', ['at', 'end', 'limit'], (f, at, end, limit) => {
  const type = provenIp(f, at, end, limit);
  f.if(type, () => f.if(isProvenFrame(f, at, end, limit).isZero(), () => f.return(type)));
  return BRIDGED_ETHERNET;
});

/** Gives the payload after a checked header its type, and branches to `none` if the header says that it has no payload. */
export function readType(f: FunctionBuilder, header: Header, start: I32, payload: Payload, none: Label): void {
  const { type, at, end, limit } = payload;
  const { by, space, when } = header.next ?? {};
  if (when) none.goIf(differs(f, start, when.bits, when.value));
  type.set(space === 'ethertype' && typeof by === 'number' ? by : 0);
  if (typeof by !== 'object') return;
  if ('peek' in by && by.lastLabel) {
    f.if(
      differs(f, start, by.lastLabel, 1),
      () => type.set(etherTypeOf(mpls)),
      () => type.set(guessType(f, at, end, limit)),
    );
    return;
  }
  const number = f.let(
    'number',
    'peek' in by ? select(at.lt(end), load8(at).shr(8 - by.peek), 0) : readBits(f, start, by),
  );
  if (space === 'ethertype') type.set(number);
  else {
    for (const each of PAYLOADS.filter((candidate) => selectors(header, candidate).length > 0))
      f.if(isOneOf(number, selectors(header, each)), () => type.set(etherTypeOf(each)));
  }
  if (header.name === gre.name)
    f.if(type.eq(ERSPAN_TYPE).and(differs(f, start, gre.fields.s_bit, 1)), () => type.set(BRIDGED_ETHERNET));
}

function stepOverControlWord(f: FunctionBuilder, { type, at, end, limit }: Payload): void {
  f.block((none) => {
    none.goIf(type.ne(BRIDGED_ETHERNET).or(at.ge(end)));
    none.goIf(load8(at).shr(4));
    none.goIf(isProvenFrame(f, at, end, limit));
    f.if(isProvenFrame(f, at.add(CONTROL_WORD_SIZE), end, limit), () => at.increase(CONTROL_WORD_SIZE));
  });
}

/** Moves a payload's start past any run of these headers. */
export function stepOver(f: FunctionBuilder, headers: readonly Header[], payload: Payload, miss: Label): void {
  const { type, at, end } = payload;
  f.loop((again) => {
    for (const header of headers) {
      f.if(header === snap ? type.sub(1).lt(LEAST_ETHER_TYPE - 1) : isType(type, header), () => {
        const start = f.let(header.name, at);
        checkHeader(f, header, { start, after: at, end }, miss);
        readType(f, header, start, payload, miss);
        if (header === mpls) stepOverControlWord(f, payload);
        again.go();
      });
    }
  });
}

const WRAPPERS = [eth, vlan, mpls, pppoeSession, eTag, nsh, ...OTHER_TAGS, snap];

/** The address of the IP header in a payload, behind whatever merely wraps it, or 0. */
export const unwrap = subroutine('unwrap', ['type', 'at', 'end', 'limit'], (f, type, at, end, limit) => {
  f.block((none) => {
    stepOver(f, WRAPPERS, { type, at, end, limit }, none);
    none.goIf(at.ge(end));
    f.if(type.eq(typeByVersion(at)), () => f.return(at));
  });
  return 0;
});

/** What lies between a tunnel's own header and the packet or frame that it carries. */
export const SHIMS = [mpls, nsh, ...ERSPAN];
