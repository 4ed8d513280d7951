import {
  be32,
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
    ...r.times(2, () => () => t.sctp(r.pick([53, 80]), 2905, 1, r.bytes(4 + 4 * r.below(9)))),
    ...r.times(4, () => () => r.pick(Object.values(t.OTHER_UPPER_LAYERS))),
    () => t.esp(r.below(3)),
    () => t.l2tpv3(r.below(3)),
    () => t.icmp6(r.pick([1, 128, 129]), r.bytes(8)),
    () => t.icmp6(r.pick([128, 129]), r.bytes(8)),
    ...r.times(2, () => () => t.discovery(r.pick([135, 136]), 'fe80::1', ...r.times(r.below(4), option))),
    () => over(4500, t.esp(r.below(3))),
    () => over(2123, t.gtp(r.below(3), undefined, raw([]))),
    () => over(8805, t.pfcp(maybe(r, 7))),
    () => over(4791, t.bth(r.below(3), 17)),
    () => over(0x5123, t.ecpri(r.below(3), 5)),
  ]);
}

/** Most quote a packet that went the other way, whole or cut short, and some have an extension after that. */
function error(r, version) {
  const [type, code] =
    version === 4 ? [r.pick([3, 3, 3, 5, 11, 12]), r.pick([0, 1, 2, 3, 4, 4, 13, 14])] : [1 + r.below(4), r.below(5)];
  const isExtended = r.chance(0.2) && type !== 5 && (version === 4 || type % 2 === 1);
  const rest = isExtended
    ? { 4: 32 << 16, 6: 16 << 24 }[version]
    : r.pick([0, 6, 1400, version === 4 ? 9 << 24 : 1280]);
  const [inner, other, size] = [transport(r, 2, version), r.chance(0.2), r.pick([28, 48, 2000, 2000])];
  return t.icmpError(version, type, code, rest, ({ src, dst }, ip) => {
    const quote = ip(other ? { src } : { src, dst }, inner).bytes();
    return isExtended ? join(Buffer.concat([quote], 128), t.ICMP_EXTENSION) : quote.subarray(0, size);
  });
}

function tunnel(r, depth, version) {
  const over = (dst, payload) => udp({ src: 50_000 + (dst % 1000), dst, checksum: r.chance(0.5) }, payload);
  const [packet, whole] = [() => network(r, depth + 1), () => frame(r, depth + 1)];
  const either = () => (r.chance(0.5) ? packet() : t.bridged(whole()));
  const labelled = () =>
    t.mpls(
      r.times(1 + r.below(3), () => r.below(3)),
      either(),
    );
  const option = () => [r.pick([1, 0x102]), r.below(2), r.bytes(4 * r.below(3))];
  return oneOf(r, [
    ...r.times(3, () => () => over(r.pick([4789, 4789, 8472]), vxlan(r.below(3), whole()))),
    packet,
    () => t.ah(r.below(3), transport(r, depth + 1, version)),
    () => t.erspan(1 + r.below(3), whole()),
    () => raw(join(be32(7), whole()), { protocol: 115 }),
    () => raw(whole(), { protocol: 143 }),
    // An end marker, and a datagram with bytes after its end.
    () => over(2152, join([0x30, 254, 0, 0], be32(r.below(3)))),
    () => raw(join(udp({ dst: 4789, checksum: false }, vxlan(1, whole())).bytes(), r.bytes(6)), { protocol: 17 }),
    () =>
      t.gre({ summed: r.chance(0.5), key: maybe(r, 5), sequence: maybe(r, 6) }, r.chance(0.4) ? labelled() : either()),
    () => t.nvgre(r.below(3), r.below(3), whole()),
    () => over(4790, t.gpe(r.below(3), r.chance(0.5) ? t.nsh(r.below(3), either()) : either())),
    () => over(6081, t.geneve(r.below(3), r.times(r.below(4), option), either())),
    () => over(r.pick([2152, 2123]), t.gtp(r.below(3), maybe(r, 9), packet())),
    () => over(6635, labelled()),
    () =>
      over(
        1701,
        t.l2tp(
          { session: 3, sized: r.chance(0.5), numbered: r.chance(0.5), padding: maybe(r, 1 + r.below(2)) },
          packet(),
        ),
      ),
    () => over(FLEX_PORT, join([3, 0, 0, 0], [0, 0, 0, r.below(2)], r.bytes(4), whole())),
  ]);
}

function transport(r, depth, version) {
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
    ...r.times([7, 2][depth] ?? 0, () => () => tunnel(r, depth, version)),
    ...r.times([2, 1][depth] ?? 0, () => () => error(r, version)),
  ]);
}

/** The offset, whether more follow, and the piece. Some end inside a header, or overlap the flags of TCP. */
function fragmentOf(r, payload) {
  const [offset, size, more] = r.pick([
    [0, 0, 1],
    [0, 8, 1],
    [0, 8, 1],
    [0, 16, 1],
    [0, 24, 1],
    [0, 2000, 1],
    [0, 2000, 0],
    [8, 16, 1],
    [8, 2000, 0],
    [16, 2000, 0],
  ]);
  // Only TCP is sure to be longer than the offsets.
  return r.isSound && (size === 0 || (offset > 0 && payload.protocol !== 6))
    ? [0, 0, payload]
    : [offset, more, t.piece(payload, offset, size)];
}

function network4(r, fields, payload) {
  const address = () => r.pick(['10.0.0.1', '10.0.0.255', '10.0.1.0', '10.1.0.0', '192.168.7.9']);
  const [offset, more, piece] = r.chance(0.2) ? fragmentOf(r, payload) : [0, r.pick([0, 0, 2]), payload];
  const all = { ...fields, src: address(), dst: address(), id: r.below(3), fragment: (more << 13) + offset / 8 };
  if (r.chance(0.1)) return t.sourceRouted(all, r.times(2, address), r.below(3), piece, r.pick([131, 137]));
  return ipv4({ ...all, options: r.pick([[], [], [], [], [1, 1, 1, 0], r.bytes(8)]) }, piece);
}

function network6(r, fields, inner) {
  const [near, address] = [['2001:db8::1', '2001:db8::1:0'], () => r.pick([...near, '2001:db8:0:1::ffff', 'fe80::1'])];
  const [stop, options] = [
    () => r.pick(near),
    (size) => (r.chance(0.8) ? [1, size - 2, ...Array(size - 2).fill(0)] : r.bytes(size)),
  ];
  let [payload, dst] = [inner, address()];
  while (r.chance(0.35)) {
    payload = oneOf(r, [
      ...r.times(2, () => () => t.fragment6(...fragmentOf(r, payload))),
      () => ipv6Extension(r.pick([0, 60]), options(r.pick([6, 14])), payload),
      () => t.homeAddress(stop(), payload),
      ...r.times(2, () => () => {
        const type = r.pick([0, 2, 3, 4, 4, r.isSound ? 4 : 5]);
        dst = stop();
        return t.routing(type, r.times(type === 2 ? 1 : 2, stop), r.below(type === 2 ? 2 : 3), payload);
      }),
    ]);
  }
  return ipv6({ ...fields, flow: r.pick([0, 0xabcde]), src: address(), dst }, payload);
}

function network(r, depth) {
  const fields = { ttl: r.pick([0, 1, 2, 64, 64, 64, 255]), tos: r.pick([0, 0xb8]) + r.pick([0, 0, 0, 1, 2, 2, 3]) };
  const version = r.chance(0.6) ? 4 : 6;
  const packet = (version === 4 ? network4 : network6)(r, fields, transport(r, depth, version));
  // As it is captured before segmentation.
  return r.chance(0.04) ? raw(packet.bytes().fill(0, version - 2, version), packet) : packet;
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
        ...r.times(4, () => () => r.pick(Object.values(t.WRAPPERS))(network(r, depth + 1))),
      ]);
  while (r.chance(0.25)) payload = vlan(r.pick([5, 0xa005, 4095]), payload, r.pick([0x8100, 0x88a8]));
  return ethernet(
    { dst: r.pick(['02:00:00:00:00:02', 'ff:ff:ff:ff:ff:ff', '46:00:00:00:00:12', '62:00:00:00:00:12']) },
    payload,
  );
}

/** A frame as its sender made it, padded to the least size. It has no empty fragment and no unknown type of routing header. */
export function soundFrame(r) {
  const bytes = frame({ ...r, isSound: true }, 0);
  return Buffer.concat([bytes], Math.max(60, bytes.length));
}

/** Some are padded, some damaged, and some cut short, by a fault or by a capture, with the rest of their bytes still in the frame. */
export function randomPacket(r) {
  const bytes = join(frame(r, 0), r.bytes(r.pick([0, 0, 0, 7, 300])));
  while (r.chance(0.15)) bytes[r.below(Math.min(bytes.length, 80))] = r.pick([0, 1, 0x45, 0xff, r.below(256)]);
  const length = r.chance(0.25) ? r.below(bytes.length) : bytes.length;
  return { bytes, length, missing: r.chance(0.5) ? bytes.length - length : 0 };
}
