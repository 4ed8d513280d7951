/** Code for the items that work something out from the whole packet. */

import { type I32, i32 } from '../../codegen/expression.js';
import type { Label, Local } from '../../codegen/function.js';
import { pathAtLevel } from '../../flow/headers/field-ids.js';
import type { Computation } from '../../flow/shape/match.js';
import type { Place } from '../../flow/shape/place.js';
import {
  ANY_IP,
  ANY_TUNNEL,
  ETHERNET,
  headerNamed,
  type Layer,
  layer,
  PORTS_SIZE,
  protocolOf,
  reaching,
  TCP_OR_UDP,
} from '../../protocol/catalogue.js';
import { type Checksum, endOf, type Header } from '../../protocol/header.js';
import { vlan } from '../../protocol/headers/ethernet.js';
import { pseudoAddresses } from '../actions/pseudo-header.js';
import { coveredEnd, fold, hasChecksum, pseudoHeaderSum, sumBytes } from '../packet/checksums.js';
import { readBits } from '../packet/fields.js';
import { isFragment } from '../packet/ip.js';
import { readMetadata, type Subject } from '../packet/metadata.js';
import { Position } from '../packet/position.js';

const named = (...names: string[]): Layer[] => names.map((name) => layer(headerNamed(name)));

function readPlace(subject: Subject, place: Place, width: number, miss: Label, undecided?: Label): I32 {
  const { f, packet } = subject;
  if (place.in === 'metadata')
    return f.let(
      'operand',
      readMetadata(subject, place)
        .shr(place.shift)
        .and(2 ** width - 1),
    );
  Position.of(f, packet).walk(place.guard ?? [], miss);
  const header = Position.of(f, packet)
    .walk(reaching(place.layers, endOf(place.bits)), miss, undecided)
    .at(-1) as Position;
  return f.let('operand', readBits(f, header.baseOf(place.bits, miss), place.bits));
}

/** The digits of RTE_PTYPE_*, by header. */
const PTYPE = {
  l2: { arp_eth_ipv4: 3, nsh: 5, pppoes: 8, pppoed: 8, mpls: 10 },
  l3: { ipv4: [1, 1], ipv6: [4, 3] },
  l4: { tcp: 1, udp: 2, sctp: 4, icmp: 5, icmp6: 5 },
  fragment: 3,
  otherTransport: 6,
  tunnels: {
    ipv4: 1,
    ipv6: 1,
    gre: 2,
    'gre mpls': 12,
    nvgre: 4,
    esp: 9,
    'udp vxlan': 3,
    'udp geneve': 5,
    'udp gtpc': 7,
    'udp gtpu': 8,
    'udp l2tpv2': 10,
    'udp vxlan-gpe': 11,
    'udp mpls': 13,
  },
};

/** Fills the three digits from `digit` on, for the packet that starts after `before`. Branches to `done` unless it is IP. */
function describeLevel(before: Position, type: Local, digit: number, done: Label): Position {
  const { f } = before;
  const inner = digit > 0;
  const set = (place: number, value: number): void =>
    type.set(type.and(~(0xf << (4 * (digit + place)))).or(value << (4 * (digit + place))));
  before.ifNext([ETHERNET], (ethernet, untagged) => {
    set(0, 1);
    for (const [name, value] of inner ? [] : Object.entries(PTYPE.l2))
      ethernet.ifNext(named(name), () => set(0, value));
    const tag = ethernet.enter(layer(vlan), untagged);
    set(0, inner ? 2 : 6);
    tag.ifNext([layer(vlan)], () => set(0, inner ? 3 : 7));
  });
  const ip = (inner ? before : before.enter(ETHERNET, done)).enter(ANY_IP, done);
  ip.each(({ name }) => set(1, PTYPE.l3[name as 'ipv4'][Number(inner)]));
  set(2, PTYPE.otherTransport);
  ip.ifNext([layer(...Object.keys(PTYPE.l4).map(headerNamed))], (transport) =>
    transport.each(({ name }) => set(2, PTYPE.l4[name as 'tcp'])),
  );
  f.if(isFragment(ip), () => {
    set(2, PTYPE.fragment);
    done.go();
  });
  return ip;
}

function packetType({ f, packet }: Subject): I32 {
  const type = f.let('ptype', 0);
  f.block((done) => {
    const ip = describeLevel(Position.of(f, packet), type, 0, done);
    for (const [names, value] of Object.entries(PTYPE.tunnels))
      ip.ifNext(named(...names.split(' ')), () => type.set(type.and(0xfff).or(value << 12)));
    describeLevel(ip.enter(ANY_TUNNEL, done), type, 4, done);
  });
  return type;
}

/** The bits of rte_flow_item_integrity. */
const Good = { packet: 1, l2: 2, l3: 4, l4: 8, crc: 16, ipv4Checksum: 32, l4Checksum: 64, l3Length: 128 };

/** A packet is good if nothing that it says it has is damaged. A layer is good only if it is there. */
function integrity({ f, packet }: Subject, level: number): I32 {
  const good = f.let('good', 0);
  const [grant, deny] = [
    (bits: number): void => good.set(good.or(bits)),
    (bits: number): void => good.set(good.and(~bits)),
  ];
  const says = (position: Position, next: Layer): I32 => {
    const found = f.let('announced', 0);
    position.ifNext(
      [
        {
          ...next,
          headers: next.headers.map(({ name, about, fields, defaultMask, selectedBy }) => ({
            name,
            about,
            fields,
            defaultMask,
            selectedBy,
            size: 0,
          })),
        },
      ],
      () => found.set(1),
    );
    return found;
  };
  f.block((done) => {
    const below = Position.of(f, packet).walk(pathAtLevel(ANY_IP, level).slice(0, -1), done).at(-1) as Position;
    grant(Good.packet | Good.l2 | Good.crc);
    done.goIf(says(below, ANY_IP).isZero());
    deny(Good.packet);
    const ip = below.enter(ANY_IP, done);
    ip.each(({ extent, checksum, size }) => {
      const { bits, base } = extent as NonNullable<Header['extent']>;
      // Only a packet that is too long for the field may state less than its own header.
      const isStated = readBits(f, ip.start, bits).add(base).ge(size).or(ip.limit.sub(ip.start).gt(0xffff));
      f.if(isStated.and(ip.limit.le(below.limit)), () => grant(Good.l3Length));
      if (checksum) done.goIf(sumBytes(f, ip.start, ip.after).ne(0xffff));
      grant(checksum ? Good.ipv4Checksum : 0);
    });
    done.goIf(good.and(Good.l3Length).isZero());
    grant(Good.l3 | Good.packet);
    const whole = { ...TCP_OR_UDP, unfragmented: true };
    done.goIf(says(ip, whole).isZero());
    deny(Good.packet);
    const transport = ip.enter({ ...whole, reach: PORTS_SIZE }, done);
    transport.each((header) =>
      f.block((unchecked) => {
        // What a capture has cut off cannot be checked.
        unchecked.goIf(ip.limit.gt(ip.end));
        const checksum = header.checksum as Checksum;
        const end = coveredEnd(f, header, transport.start, transport.end);
        const sum = f.let('sum', sumBytes(f, transport.start, end));
        ip.each((network) => {
          if (network.checksum) unchecked.goIf(hasChecksum(f, transport.start, checksum).isZero());
          const addresses = pseudoAddresses(f, { header: network, start: ip.start, end: ip.end });
          sum.increase(pseudoHeaderSum(f, addresses, protocolOf(header), end.sub(transport.start)));
        });
        done.goIf(fold(f, sum).ne(0xffff));
      }),
    );
    grant(Good.l4 | Good.l4Checksum | Good.packet);
  });
  return good;
}

export function compute(
  subject: Subject,
  computation: Computation,
  width: number,
  miss: Label,
  undecided?: Label,
): I32 {
  switch (computation.of) {
    case 'ptype':
      return packetType(subject);
    case 'integrity':
      return integrity(subject, computation.level);
    case 'place':
      return readPlace(subject, computation.place, width, miss, undecided);
    case 'comparison': {
      const [a, b] = [computation.a, computation.b].map((side) =>
        typeof side === 'number' ? i32(side) : readPlace(subject, side, computation.width, miss, undecided),
      );
      return a[computation.op](b);
    }
  }
}
