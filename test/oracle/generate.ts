/** Random packets, and random rules that are made from them so that they often match. */
import { ITEMS } from '../../src/flow/items/index.js';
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
import { following, wire } from './headers.js';
import { fieldValue } from './matching.js';

function transport(r, depth) {
  const ports = { src: r.pick([53, 80, 1000, 65535]), dst: r.pick([0, 53, 80, 443]) };
  const kinds = [
    () => tcp({ ...ports, flags: r.pick([2, 16, 24]), options: r.bytes(r.pick([0, 0, 12])) }, r.bytes(r.below(20))),
    () => udp({ ...ports, checksum: r.chance(0.7) }, r.bytes(r.below(40))),
    () => icmp(r.pick([0, 8]), r.below(2)),
    () =>
      udp(
        { ...ports, dst: r.pick([4789, 4789, 8472]), checksum: r.chance(0.5) },
        vxlan(r.below(3), frame(r, depth + 1)),
      ),
    () => network(r, depth + 1),
  ];
  return kinds[r.below(depth < 2 ? 5 : 3)]();
}

function network(r, depth) {
  const fields = { ttl: r.pick([0, 1, 2, 64, 64, 64, 255]), tos: r.pick([0, 0xb8]) };
  if (r.chance(0.65)) {
    const address = () => r.pick(['10.0.0.1', '10.0.0.255', '10.0.1.0', '10.1.0.0', '192.168.7.9']);
    const extras = { fragment: r.pick([0, 0, 0, 0x4000, 0x2000, 0x2001, 5]), options: r.bytes(r.pick([0, 0, 0, 8])) };
    return ipv4({ ...fields, ...extras, src: address(), dst: address() }, transport(r, depth));
  }
  let payload = transport(r, depth);
  while (r.chance(0.3)) {
    const fragment = [...be16(r.pick([0, 1, 8, 9])), ...r.bytes(4)];
    payload = r.chance(0.4)
      ? ipv6Extension(44, fragment, payload)
      : ipv6Extension(r.pick([0, 60]), r.bytes(r.pick([6, 14])), payload);
  }
  const address = () => r.pick(['2001:db8::1', '2001:db8::1:0', '2001:db8:0:1::ffff', 'fe80::1']);
  return ipv6({ ...fields, flow: r.pick([0, 0xabcde]), src: address(), dst: address() }, payload);
}

function frame(r, depth) {
  let payload = r.chance(0.9) ? network(r, depth) : raw(r.bytes(30), { etherType: 0x88b5 });
  while (r.chance(0.25)) payload = vlan(r.pick([5, 0xa005, 4095]), payload, r.pick([0x8100, 0x88a8]));
  return ethernet({ dst: r.pick(['02:00:00:00:00:02', 'ff:ff:ff:ff:ff:ff']) }, payload);
}

/** Some are padded, some damaged, and some cut short with the rest of their bytes still lying in the frame. */
export function randomPacket(r) {
  const bytes = join(frame(r, 0), r.bytes(r.pick([0, 0, 0, 7, 300])));
  while (r.chance(0.15)) bytes[r.below(Math.min(bytes.length, 80))] = r.pick([0, 1, 0x45, 0xff, r.below(256)]);
  return { bytes, length: r.chance(0.2) ? r.below(bytes.length) : bytes.length };
}

function randomMatch(r, value, width) {
  const all = 2n ** BigInt(width) - 1n;
  const clamp = (n) => (n < 0n ? 0n : n > all ? all : n);
  const distance = () => BigInt(r.below(2 ** r.below(Math.min(width, 24) + 1)));
  return r.pick([
    () => value,
    () => value,
    () => value,
    () => clamp(value + 1n),
    () => ({ spec: value, prefix: r.below(width + 1) }),
    () => ({ spec: value, mask: BigInt(`0x${Buffer.from(r.bytes(16)).toString('hex')}`) & all }),
    () => ({
      spec: clamp(value - distance()),
      last: clamp(value + distance()),
      prefix: r.pick([width, r.below(width + 1)]),
    }),
    () => ({ spec: clamp(value + 1n), last: clamp(value + 1n + distance()), mask: all }),
  ])();
}

function randomPattern(r, { bytes }, ports) {
  const pattern = [];
  for (let header = wire(bytes); header && r.chance(0.88); ) {
    const onOtherPort = header.name === 'udp' && bytes.readUInt16BE(header.at + 2) === 8472;
    if (onOtherPort) pattern.at(-1).dst = 8472;
    const skippable = header.skips?.includes(header.next);
    const starts = !header.name || header.name === 'vxlan';
    const name = onOtherPort ? 'vxlan' : header.next;
    header = name && following(bytes, header, [name], onOtherPort);
    if (!header || ((skippable || starts) && r.chance(0.3))) continue;
    const { fields } = ITEMS.get(name);
    const chosen = r.times(r.below(3), () => r.pick(Object.keys(fields)));
    pattern.push({
      item: name,
      ...Object.fromEntries(
        chosen.map((field) => [field, randomMatch(r, fieldValue(bytes, header, field), fields[field].width)]),
      ),
    });
  }
  const metadata = [
    { item: 'void' },
    { item: 'mark' },
    { item: 'mark', id: randomMatch(r, BigInt(r.below(3)), 32) },
    { item: 'port_id', id: r.below(ports) },
    { item: 'represented_port', ethdev_port_id: { spec: r.below(ports), mask: 1 } },
    { item: 'port_representor' },
  ];
  if (r.chance(0.25)) pattern.splice(r.below(pattern.length + 1), 0, r.pick(metadata));
  return pattern;
}

function tunnel(r) {
  return [
    { item: 'eth', src: '02:00:00:00:01:01', dst: '02:00:00:00:01:02' },
    ...(r.chance(0.3) ? [{ item: 'vlan', tci: 5 }] : []),
    r.chance(0.6)
      ? { item: 'ipv4', src: '10.0.0.1', dst: '10.0.1.0' }
      : { item: 'ipv6', src: 'fe80::1', dst: '2001:db8::1' },
    { item: 'udp', src: r.pick([0, 0, 53]), dst: r.pick([0, 8472]) },
    { item: 'vxlan', vni: r.below(3) },
  ];
}

function randomActions(r, pattern, egress, ports) {
  const has = (...names) => pattern.some(({ item }) => names.includes(item));
  const edits = [
    { action: 'void' },
    { action: 'dec_ttl' },
    { action: 'mark', id: r.below(3) },
    { action: r.pick(['set_mac_src', 'set_mac_dst']), mac_addr: r.below(2 ** 48) },
    { action: 'vxlan_encap', definition: tunnel(r) },
    has('ipv4') && {
      action: r.pick(['set_ipv4_src', 'set_ipv4_dst']),
      ipv4_addr: r.pick([0x0a000001, r.below(2 ** 32)]),
    },
    has('tcp', 'udp') && { action: r.pick(['set_tp_src', 'set_tp_dst']), port: r.pick([0, 53, 4789, 65535]) },
    has('vxlan') && { action: 'vxlan_decap' },
  ].filter(Boolean);
  const fates = [
    { action: 'drop' },
    ...r.times(4, () => ({ action: 'jump', group: r.below(3) })),
    { action: 'port_id', id: r.below(ports) },
    { action: 'port_id', original: 1 },
    { action: 'represented_port', ethdev_port_id: r.below(ports) },
    ...(egress
      ? []
      : [
          { action: 'queue', index: r.below(16) },
          { action: 'port_representor', port_id: r.below(ports) },
        ]),
  ];
  const actions = r.times(r.below(4), () => r.pick(edits));
  for (const action of [{ action: 'count' }, ...(r.chance(0.8) ? [r.pick(fates)] : [])])
    actions.splice(r.below(actions.length + 1), 0, action);
  return actions;
}

export function randomRule(r, packet, ports) {
  const direction = r.pick([
    { transfer: true },
    { transfer: true, ingress: true },
    { ingress: true },
    { egress: true },
  ]);
  const pattern = randomPattern(r, packet, ports);
  return {
    ...direction,
    group: r.pick([0, 0, 1, 2]),
    priority: r.pick([0, 0, 1, 2 ** 32 - 1]),
    pattern,
    actions: randomActions(r, pattern, direction.egress, ports),
  };
}
