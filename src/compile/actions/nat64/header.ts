/** Translates an IP header into the other version's (RFC 7915, sections 4.1 and 5.1), and mends what follows it. */

import { type I32, i32, isOneOf, load8, load32, select, swap32 } from '../../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../../codegen/function.js';
import { headerNamed, protocolOf } from '../../../protocol/catalogue.js';
import { type Bits, bits, type Checksum, type Header } from '../../../protocol/header.js';
import { ah } from '../../../protocol/headers/ipsec.js';
import { icmp, ipv4 } from '../../../protocol/headers/ipv4.js';
import { ipv6, ipv6Extension, ipv6Fragment } from '../../../protocol/headers/ipv6.js';
import { ICMP_VERSIONS } from '../../../protocol/icmp-translation.js';
import { UPPER_LAYERS } from '../../../protocol/upper-layers.js';
import {
  addressSum,
  adjustChecksum,
  changeBetween,
  changeOf,
  fold,
  pseudoHeaderSum,
  storeChecksum,
  sumWords,
} from '../../packet/checksums.js';
import { readBits } from '../../packet/fields.js';
import { type Contents, contentsOf, hasStopsLeft, lastStopOfIpv4 } from '../../packet/ip.js';
import type { Position } from '../../packet/position.js';
import { mendUpperLayer, pseudoAddresses } from '../pseudo-header.js';

/** 64:ff9b::, as the machine loads it (RFC 6052). */
const WELL_KNOWN_PREFIX = 0x9bff6400;
/** RFC 7915, section 5.1. */
const LARGEST_FRAGMENTABLE = 1260;
const [DONT_FRAGMENT, MORE_FRAGMENTS] = [0x4000, 0x2000];
const IGMP = 2;
export const ICMP_SIZE = 8;

export const VERSIONS = {
  4: {
    ...ICMP_VERSIONS[4],
    ip: ipv4 as Header,
    icmp: icmp as Header,
    class: ipv4.fields.tos,
    ttl: ipv4.fields.ttl,
    addresses: [12, 16],
  },
  6: {
    ...ICMP_VERSIONS[6],
    ip: ipv6 as Header,
    icmp: headerNamed('icmp6'),
    class: ipv6.fields.tc,
    ttl: ipv6.fields.hop,
    addresses: [20, 36],
  },
} as const;

export type Version = (typeof VERSIONS)[4 | 6];
export type Translation = Readonly<Record<'from' | 'to', Version>>;

/** They belong to one version, or mean something else in the other. */
const FOREIGN_PROTOCOLS = [
  IGMP,
  ...[ipv6Extension, ipv6Fragment, ah].flatMap(({ selectedBy }) => selectedBy.ip ?? []),
  ...Object.values(UPPER_LAYERS).flatMap(({ protocol, version3, overIpv4 }) => (version3 || overIpv4 ? protocol : [])),
];

/** All that the new header takes from the old, so that one can overwrite the other. */
export interface Carried extends Contents, Readonly<Record<'trafficClass' | 'ttl' | 'src' | 'dst', I32>> {
  /** Of the contents, as the header states it. */
  readonly length: Local;
  /** Where the bytes that are there end. */
  readonly end: Local;
  readonly isFragment: I32;
  readonly identification: Local;
  readonly isIcmp: I32;
  /** The sum of the old pseudo-header's addresses. */
  readonly addresses: I32;
  /** Of the new header. */
  readonly size: I32;
}

export function readHeader(ip: Position, { from, to }: Translation, refused: Label): Carried {
  const { f } = ip;
  const read = (field: Bits): Local => f.let('field', readBits(f, ip.start, field));
  const isFragment = f.let('isFragment', 0);
  const identification = from.ip === ipv4 ? read(ipv4.fields.packet_id) : f.let('identification', 0);
  const contents = contentsOf(ip, refused, (header, protocol, start) => {
    // An extension header after the fragment header counts towards the offsets, so it cannot be left out.
    refused.goIf(header === ah ? i32(1) : isFragment.or(hasStopsLeft(f, protocol, start)));
    if (header !== ipv6Fragment) return;
    isFragment.set(1);
    identification.set(readBits(f, start, ipv6Fragment.fields.packet_id));
  });
  const { protocol, at, offset, more } = contents;
  if (from.ip === ipv4) {
    refused.goIf(lastStopOfIpv4(f, ip.start, ip.after));
    isFragment.set(offset.or(more).ne(0));
  }
  refused.goIf(isOneOf(protocol, [...FOREIGN_PROTOCOLS, protocolOf(to.icmp)]));
  const isIcmp = f.let('isIcmp', protocol.eq(protocolOf(from.icmp)));
  // One version's checksum has the whole message's length in it, which a fragment does not tell.
  f.if(isIcmp, () => refused.goIf(offset.or(more).or(at.add(ICMP_SIZE).gt(ip.end))));
  const [src, dst] = from.addresses.map((place) => f.let('address', load32(ip.start, place)));
  return {
    ...{ ...contents, isFragment, identification, isIcmp, src, dst },
    trafficClass: read(from.class),
    ttl: read(from.ttl),
    length: f.let('length', ip.limit.sub(at)),
    end: f.let('end', ip.end),
    addresses: f.let('addresses', pseudoAddresses(f, { header: from.ip, start: ip.start, end: ip.end })),
    size: f.let('size', to.ip === ipv4 ? i32(ipv4.size) : isFragment.mul(ipv6Fragment.size).add(ipv6.size)),
  };
}

/** Writes the new header so that it ends where the contents start, and returns its address. */
export function writeHeader(f: FunctionBuilder, { to }: Translation, carried: Carried): I32 {
  const { trafficClass, ttl, length, isFragment, identification, offset, more, size } = carried;
  const start = f.let('network', carried.at.sub(size));
  const protocol = f.let('protocol', select(carried.isIcmp, i32(protocolOf(to.icmp)), carried.protocol));
  const words = (first: number, ...values: I32[]): void => {
    for (const [n, value] of values.entries()) f.store(4, start, first + 4 * n, swap32(f.let('word', value)));
  };
  if (to.ip === ipv6) {
    const next = select(isFragment, i32(protocolOf(ipv6Fragment)), protocol);
    words(0, trafficClass.shl(20).or(6 << 28), length.add(size).sub(ipv6.size).shl(16).or(next.shl(8)).or(ttl));
    for (const address of [8, 24])
      for (const part of [0, 4, 8]) f.store(4, start, address + part, part === 0 ? WELL_KNOWN_PREFIX : 0);
    f.if(isFragment, () => words(ipv6.size, protocol.shl(24).or(offset).or(more), identification));
  } else {
    const total = length.add(size);
    const flags = select(isFragment, more.mul(MORE_FRAGMENTS), total.gt(LARGEST_FRAGMENTABLE).mul(DONT_FRAGMENT));
    words(
      0,
      trafficClass
        .shl(16)
        .or(0x45 << 24)
        .or(total.and(0xffff)),
      identification.shl(16).or(flags).or(offset.shr(3)),
      ttl.shl(24).or(protocol.shl(16)),
    );
  }
  for (const [n, address] of [carried.src, carried.dst].entries()) f.store(4, start, to.addresses[n], address);
  if (to.ip === ipv4) storeChecksum(f, start, ipv4.checksum as Checksum, sumWords(start, 0, ipv4.size));
  return start;
}

export const isEcho = ({ request, reply }: Version, message: I32): I32 => isOneOf(load8(message), [request, reply]);

/** What a version's ICMP adds to the sum of a message, folded. */
export function icmpPseudoHeader(f: FunctionBuilder, { icmp: header }: Version, addresses: I32, length: I32): I32 {
  return header.checksum?.pseudoHeader ? fold(f, pseudoHeaderSum(f, addresses, protocolOf(header), length)) : i32(0);
}

/** Adjusts the checksum of an echo or of any other protocol for the new header at `start`. */
export function mendContents(f: FunctionBuilder, { from, to }: Translation, carried: Carried, start: I32): void {
  const { at, end, length } = carried;
  const addresses = fold(f, addressSum(to.ip, start));
  const mendEcho = (): void => {
    const retyped = changeOf(f, at, bits(0, 8), () =>
      f.store(1, at, 0, select(load8(at).eq(from.request), i32(to.request), to.reply)),
    );
    const [before, after] = [
      icmpPseudoHeader(f, from, carried.addresses, length),
      icmpPseudoHeader(f, to, addresses, length),
    ];
    adjustChecksum(f, at, icmp.checksum as Checksum, retyped.add(changeBetween(before, after)));
  };
  f.if(carried.isIcmp, mendEcho, () =>
    mendUpperLayer(f, { header: to.ip, start, end }, changeBetween(carried.addresses, addresses)),
  );
}
