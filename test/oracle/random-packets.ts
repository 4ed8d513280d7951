import {
  be16,
  ethernet,
  icmp,
  ipv4,
  ipv6,
  ipv6Extension,
  join,
  raw,
  tcp,
  udp,
  vlan,
  vxlan,
} from '../../tools/packets.js';
import * as t from '../support/traffic.js';

export const FLEX_PORT = 0xfade;
const maybe = (r, value) => (r.chance(0.5) ? value : undefined);
const oneOf = (r, builders) => r.pick(builders)();

function leaf(r) {
  const over = (dst, payload) => udp({ dst, checksum: r.chance(0.5) }, payload);
  const option = () => t.linkOption(r.pick([1, 2, 5]), '02:00:00:00:00:09');
  return oneOf(r, [
    () => t.sctp(r.pick([53, 80]), 2905),
    () => t.esp(r.below(3)),
    () => t.l2tpv3(r.below(3)),
    () => t.icmp6(r.pick([1, 128, 129]), r.bytes(8)),
    () => t.icmp6(r.pick([128, 129]), r.bytes(8)),
    ...r.times(2, () => () => t.discovery(r.pick([135, 136]), 'fe80::1', ...r.times(r.below(4), option))),
    () => over(4500, t.esp(r.below(3))),
    () => over(8805, t.pfcp(maybe(r, 7))),
    () => over(4791, t.bth(r.below(3), 17)),
    () => over(0x5123, t.ecpri(r.below(3), 5)),
  ]);
}

function tunnel(r, depth) {
  const over = (dst, payload) => udp({ dst, checksum: r.chance(0.5) }, payload);
  const [packet, whole] = [() => network(r, depth + 1), () => frame(r, depth + 1)];
  const either = () => (r.chance(0.5) ? packet() : t.bridged(whole()));
  const labelled = () =>
    t.mpls(
      r.times(1 + r.below(3), () => r.below(3)),
      packet(),
    );
  const option = () => [r.pick([1, 0x102]), r.below(2), r.bytes(4 * r.below(3))];
  return oneOf(r, [
    ...r.times(3, () => () => over(r.pick([4789, 4789, 8472]), vxlan(r.below(3), whole()))),
    packet,
    () => t.ah(r.below(3), transport(r, depth + 1)),
    () =>
      t.gre({ summed: r.chance(0.5), key: maybe(r, 5), sequence: maybe(r, 6) }, r.chance(0.4) ? labelled() : either()),
    () => t.nvgre(r.below(3), r.below(3), whole()),
    () => over(4790, t.gpe(r.below(3), r.chance(0.5) ? t.nsh(r.below(3), either()) : either())),
    () => over(6081, t.geneve(r.below(3), r.times(r.below(4), option), either())),
    () => over(r.pick([2152, 2152, 2123]), t.gtp(r.below(3), maybe(r, 9), packet())),
    () => over(6635, labelled()),
    () =>
      over(1701, t.l2tp({ session: 3, sized: r.chance(0.5), numbered: r.chance(0.5), padding: maybe(r, 2) }, packet())),
    () => over(FLEX_PORT, join([3, 0, 0, 0], [0, 0, 0, r.below(2)], r.bytes(4), whole())),
  ]);
}

function transport(r, depth) {
  const ports = { src: r.pick([53, 80, 1000, 65535]), dst: r.pick([0, 53, 80, 443]) };
  return oneOf(r, [
    ...r.times(
      2,
      () => () =>
        tcp({ ...ports, flags: r.pick([2, 3, 16, 24]), options: r.bytes(r.pick([0, 0, 12])) }, r.bytes(r.below(20))),
    ),
    () => udp({ ...ports, checksum: r.chance(0.7) }, r.bytes(r.below(40))),
    () => icmp(r.pick([0, 3, 8]), r.below(2)),
    ...r.times(2, () => () => leaf(r)),
    ...r.times([7, 2][depth] ?? 0, () => () => tunnel(r, depth)),
  ]);
}

function network(r, depth) {
  const fields = { ttl: r.pick([0, 1, 2, 64, 64, 64, 255]), tos: r.pick([0, 0xb8]) };
  if (r.chance(0.6)) {
    const address = () => r.pick(['10.0.0.1', '10.0.0.255', '10.0.1.0', '10.1.0.0', '192.168.7.9']);
    const extras = {
      fragment: r.pick([0, 0, 0, 0, 0, 0x4000, 0x2000, 0x2001, 5]),
      options: r.bytes(r.pick([0, 0, 0, 8])),
    };
    return ipv4({ ...fields, ...extras, src: address(), dst: address() }, transport(r, depth));
  }
  let payload = transport(r, depth);
  while (r.chance(0.3)) {
    payload = oneOf(r, [
      () => ipv6Extension(44, [...be16(r.pick([0, 1, 8, 9])), ...r.bytes(4)], payload),
      () => ipv6Extension(r.pick([0, 60]), r.bytes(r.pick([6, 14])), payload),
      () => ipv6Extension(43, [4, 0, ...r.bytes(20)], payload),
    ]);
  }
  const address = () => r.pick(['2001:db8::1', '2001:db8::1:0', '2001:db8:0:1::ffff', 'fe80::1']);
  return ipv6({ ...fields, flow: r.pick([0, 0xabcde]), src: address(), dst: address() }, payload);
}

function frame(r, depth) {
  let payload = r.chance(0.8)
    ? network(r, depth)
    : oneOf(r, [
        () => raw(r.bytes(30), { etherType: 0x88b5 }),
        () => t.arp('10.0.0.1', '10.0.0.2'),
        () => t.eTag(r.below(3), network(r, depth + 1)),
        () =>
          t.mpls(
            r.times(1 + r.below(2), () => r.below(3)),
            network(r, depth + 1),
          ),
        () => t.pppoe(r.below(3), network(r, depth + 1)),
        () => t.pppoe(r.below(3)),
      ]);
  while (r.chance(0.25)) payload = vlan(r.pick([5, 0xa005, 4095]), payload, r.pick([0x8100, 0x88a8]));
  return ethernet({ dst: r.pick(['02:00:00:00:00:02', 'ff:ff:ff:ff:ff:ff']) }, payload);
}

/** Some are padded, some damaged, and some cut short with the rest of their bytes still lying in the frame. */
export function randomPacket(r) {
  const bytes = join(frame(r, 0), r.bytes(r.pick([0, 0, 0, 7, 300])));
  while (r.chance(0.15)) bytes[r.below(Math.min(bytes.length, 80))] = r.pick([0, 1, 0x45, 0xff, r.below(256)]);
  return { bytes, length: r.chance(0.2) ? r.below(bytes.length) : bytes.length };
}
