/** The oracle's own idea of how headers stack. Of the product's catalogue it uses only where the fields are. */

export const u16 = (bytes, at) => (bytes[at] << 8) | bytes[at + 1];
const ones = (value) => value.toString(2).replaceAll('0', '').length;
const table = (entries) => (number) => entries.flatMap(([key, ...names]) => (key === number ? names : []));

export const TAGS = [0x8100, 0x88a8, 0x9100];
const ICMP6 = ['icmp6_echo_request', 'icmp6_echo_reply', 'icmp6_nd_ns', 'icmp6_nd_na', 'icmp6'];
const EXTENSIONS = ['ipv6_ext', 'ipv6_frag_ext'];
export const IP = ['ipv4', 'ipv6'];

// biome-ignore format: a table
const etherType = table([
  [0x0800, 'ipv4'], [0x86dd, 'ipv6'], [0x6558, 'eth'], [0x0806, 'arp_eth_ipv4'], [0x893f, 'e_tag'], [0x8847, 'mpls'],
  [0x8848, 'mpls'], [0x894f, 'nsh'], [0x8864, 'pppoes'], [0x8863, 'pppoed'], [0xaefe, 'ecpri'],
  ...TAGS.map((type) => [type, 'vlan']),
]);
// biome-ignore format: a table
const protocol = table([
  [0, 'ipv6_ext'], [1, 'icmp'], [4, 'ipv4'], [6, 'tcp'], [17, 'udp'], [41, 'ipv6'], [43, 'ipv6_routing_ext', 'ipv6_ext'],
  [44, 'ipv6_frag_ext'], [47, 'nvgre', 'gre'], [50, 'esp'], [51, 'ah'], [58, ...ICMP6], [60, 'ipv6_ext'],
  [115, 'l2tpv3oip'], [132, 'sctp'], [137, 'mpls'],
]);
// biome-ignore format: a table
const port = table([
  [1701, 'l2tpv2'], [2123, 'gtpc', 'gtp'], [2152, 'gtpu', 'gtp'], [4500, 'esp', 'ah'], [4789, 'vxlan'], [4790, 'vxlan-gpe'],
  [4791, 'ib_bth'], [6081, 'geneve'], [6635, 'mpls'], [8805, 'pfcp'], [0x5123, 'ecpri'],
]);
const gpe = table(['ipv4', 'ipv6', 'eth', 'nsh', 'mpls'].map((name, n) => [n + 1, name]));
// biome-ignore format: a table
const ppp = table([[0x21, 'ipv4'], [0x57, 'ipv6'], [0x281, 'mpls']]);
const version = (byte) => IP.filter((name) => name === `ipv${byte >> 4}`);

const extension = (b) => ({ size: 8 + 8 * (b[1] ?? 0), next: protocol(b[0]), skips: EXTENSIONS });
const options = (b, size) => ({
  size,
  next:
    size < b.length
      ? [...({ 1: ['icmp6_nd_opt_sla_eth'], 2: ['icmp6_nd_opt_tla_eth'] }[b[size]] ?? []), 'icmp6_nd_opt']
      : [],
  skips: ['icmp6_nd_opt'],
});
const option = (b) => b[1] > 0 && options(b, b[1] * 8);

function gtp(b) {
  let size = b[0] & 7 ? 12 : 8;
  const extensions = [];
  for (; b[0] & 4 && b[size - 1] !== 0; size += b[size] * 4) {
    if (!b[size]) return undefined;
    extensions.push({ type: b[size - 1], at: size });
  }
  return { size, extensions, next: b[1] === 255 ? version(b[size]) : [] };
}

function l2tpv2(b) {
  const fixed = 6 + (b[0] & 0x40 ? 2 : 0) + (b[0] & 8 ? 4 : 0);
  return (b[1] & 15) === 2 && { size: b[0] & 2 ? fixed + 2 + u16(b, fixed) : fixed, next: b[0] & 0x80 ? [] : ['ppp'] };
}

/** Each gets the bytes from its header to the end, and gives its size, what may follow, and what may be skipped. */
const READERS = {
  eth: (b) => ({ size: 14, next: etherType(u16(b, 12)), skips: ['vlan'] }),
  vlan: (b) => ({ size: 4, next: etherType(u16(b, 2)), skips: ['vlan'] }),
  e_tag: (b) => ({ size: 8, next: etherType(u16(b, 6)), skips: ['vlan'] }),
  arp_eth_ipv4: (b) => b.toString('hex', 0, 6) === '000108000604' && { size: 28 },
  ipv4(b) {
    const [size, length] = [(b[0] & 15) * 4, u16(b, 2)];
    if (b[0] >> 4 !== 4 || size < 20 || length < size) return undefined;
    return { size, length, next: u16(b, 6) & 0x1fff ? [] : protocol(b[9]), fragment: (u16(b, 6) & 0x3fff) !== 0 };
  },
  ipv6: (b) => b[0] >> 4 === 6 && { size: 40, length: 40 + u16(b, 4), next: protocol(b[6]), skips: EXTENSIONS },
  ipv6_ext: extension,
  ipv6_routing_ext: extension,
  ipv6_frag_ext: (b) => ({ size: 8, next: u16(b, 2) >> 3 ? [] : protocol(b[0]), skips: EXTENSIONS, fragment: true }),
  icmp: () => ({ size: 8 }),
  icmp6: () => ({ size: 4 }),
  icmp6_echo_request: (b) => b[0] === 128 && { size: 8 },
  icmp6_echo_reply: (b) => b[0] === 129 && { size: 8 },
  icmp6_nd_ns: (b) => b[0] === 135 && options(b, 24),
  icmp6_nd_na: (b) => b[0] === 136 && options(b, 24),
  icmp6_nd_opt: option,
  icmp6_nd_opt_sla_eth: option,
  icmp6_nd_opt_tla_eth: option,
  tcp: (b) => b[12] >> 4 >= 5 && { size: (b[12] >> 4) * 4 },
  udp: (b) => ({ size: 8, next: port(u16(b, 2)) }),
  sctp: () => ({ size: 12 }),
  esp: (b) => (u16(b, 0) | u16(b, 2)) !== 0 && { size: 8 },
  ah: (b) => b[1] > 0 && { size: 8 + b[1] * 4, next: protocol(b[0]) },
  mpls: (b) => ({ size: 4, next: b[2] & 1 ? [...version(b[4]), 'eth'] : ['mpls'], skips: ['mpls'] }),
  gre: (b) => ({ size: 4 + 4 * ones(b[0] & 0xb0), next: etherType(u16(b, 2)) }),
  nvgre: (b) => b.toString('hex', 0, 4) === '20006558' && { size: 8, next: ['eth'] },
  vxlan: () => ({ size: 8, next: ['eth'] }),
  'vxlan-gpe': (b) => ({ size: 8, next: gpe(b[3]), skips: ['nsh'] }),
  nsh: (b) => (b[1] & 63) > 1 && { size: (b[1] & 63) * 4, next: gpe(b[3]) },
  geneve: (b) => ({ size: 8 + (b[0] & 63) * 4, next: etherType(u16(b, 2)), skips: ['eth', 'vlan'] }),
  gtp,
  gtpu: gtp,
  gtpc: () => ({ size: 8 }),
  pfcp: (b) => ({ size: b[0] & 1 ? 16 : 8 }),
  pppoes: (b) => b[0] === 0x11 && { size: 8, next: ppp(u16(b, 6)) },
  pppoed: (b) => b[0] === 0x11 && { size: 6 },
  l2tpv2,
  ppp: (b) => ({ size: 4, next: ppp(u16(b, 2)) }),
  l2tpv3oip: () => ({ size: 4 }),
  ecpri: () => ({ size: 8 }),
  ib_bth: () => ({ size: 12 }),
  /** The flex item of the property test: its first byte is its length in words, and a frame follows. */
  flex: (b) => b[0] > 1 && { size: b[0] * 4, next: ['eth'] },
};

export const isHeader = (name) => name in READERS;

function read(name, bytes, below) {
  const [at, end] = [below.at + below.size, below.end];
  const header = READERS[name](bytes.subarray(at, end));
  if (!header || at + header.size > end) return undefined;
  const fragment = header.fragment || (name.startsWith('ipv6_') && below.fragment);
  const own = { name, at, below, fragment, afterFragment: below.fragment };
  return { next: [], ...header, ...own, end: Math.min(end, at + (header.length ?? Number.POSITIVE_INFINITY)) };
}

/** The header after `below`, if it is one of `names`. `forced` takes it to be there whatever `below` announces. */
export function following(bytes, below, names, forced = false, skips = below?.skips) {
  if (!below) return undefined;
  const wanted = forced ? names[0] : names.find((name) => below.next.includes(name));
  if (wanted) return read(wanted, bytes, below);
  const skipped = skips?.find((name) => below.next.includes(name));
  return skipped && following(bytes, read(skipped, bytes, below), names, false, skips);
}

export const wire = (bytes) => ({ at: 0, size: 0, end: bytes.length, next: ['eth'] });

/** A step of a route is a list of names, perhaps with `forced`. */
export const walk = (bytes, route, from = wire(bytes)) =>
  route.reduce((below, names) => following(bytes, below, names, names.forced), from);

export const forced = (...names) => Object.assign(names, { forced: true });

/** The outermost Ethernet, IP and transport headers, as far as the packet has them. */
export function outermost(bytes, transports = ['tcp', 'udp']) {
  const eth = following(bytes, wire(bytes), ['eth']);
  const ip = following(bytes, eth, IP);
  return { eth, ip, transport: following(bytes, ip, transports) };
}

export function addressesOf(bytes, ip) {
  return ip.name === 'ipv4' ? bytes.subarray(ip.at + 12, ip.at + 20) : bytes.subarray(ip.at + 8, ip.at + 40);
}

/** Where the optional fields and the parts of a header start, in bytes from it, if it has them. */
export function baseOf(bytes, header, item, field, match) {
  const b = bytes.subarray(header.at, header.at + header.size);
  const flagged = (flag, at) => (b[0] & flag ? at : undefined);
  if (item === 'gre_key' || field === 'key') return flagged(0x20, 4 + 4 * ones(b[0] & 0x80));
  if (item === 'gre_option') return field === 'checksum' ? flagged(0x80, 4) : flagged(0x10, 4 + 4 * ones(b[0] & 0xa0));
  if (item === 'gtp_psc') return header.extensions.find(({ type }) => type === 0x85)?.at;
  if (item === 'pfcp' && field === 'seid') return flagged(1, 4);
  if (item === 'l2tpv2' && field && field !== 'type') {
    const ids = b[0] & 0x40 ? 4 : 2;
    const places = {
      length: flagged(0x40, 2),
      ns: flagged(8, ids + 4),
      nr: flagged(8, ids + 4),
      offset_size: flagged(2, ids + (b[0] & 8 ? 8 : 4)),
    };
    return field in places ? places[field] : ids;
  }
  if (item !== 'geneve-opt') return 0;
  for (let at = 8, size = 0; at < b.length; at += size) {
    size = 4 + (b[at + 3] & 31) * 4;
    if (at + size <= b.length && u16(b, at) === match.class && b[at + 2] === match.type) return at;
  }
}
