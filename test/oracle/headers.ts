/** The oracle's own idea of how headers stack. Of the product's catalogue it uses only where the fields are. */

export const u16 = (bytes, at) => (bytes[at] << 8) | bytes[at + 1];
const ones = (value) => value.toString(2).replaceAll('0', '').length;

function table(entries) {
  const names = new Map(entries.map(([number, ...rest]) => [number, rest]));
  return (number) => names.get(number) ?? [];
}

export const TAGS = [0x8100, 0x88a8, 0x9100];
const ICMP6 = ['icmp6_echo_request', 'icmp6_echo_reply', 'icmp6_nd_ns', 'icmp6_nd_na', 'icmp6'];
const EXTENSIONS = ['ipv6_ext', 'ipv6_frag_ext'];
export const IP = ['ipv4', 'ipv6'];

// biome-ignore format: a table
export const etherType = table([
  [0x0800, 'ipv4'], [0x86dd, 'ipv6'], [0x6558, 'eth'], [0x0806, 'arp_eth_ipv4'], [0x893f, 'e_tag'], [0x8847, 'mpls'],
  [0x8848, 'mpls'], [0x894f, 'nsh'], [0x8864, 'pppoes'], [0x8863, 'pppoed'], [0xaefe, 'ecpri'],
  ...TAGS.map((type) => [type, 'vlan']),
]);
// biome-ignore format: a table
const protocol = table([
  [0, 'ipv6_ext'], [1, 'icmp'], [4, 'ipv4'], [6, 'tcp'], [17, 'udp'], [41, 'ipv6'], [43, 'ipv6_routing_ext', 'ipv6_ext'],
  [44, 'ipv6_frag_ext'], [47, 'nvgre', 'gre'], [50, 'esp'], [51, 'ah'], [58, ...ICMP6], [60, 'ipv6_ext'],
  [115, 'l2tpv3oip'], [132, 'sctp'], [137, 'mpls'], [143, 'eth'],
]);
// biome-ignore format: a table
const port = table([
  [1701, 'l2tpv2'], [2123, 'gtpc', 'gtp'], [2152, 'gtpu', 'gtp'], [4500, 'esp', 'ah'], [4789, 'vxlan'], [4790, 'vxlan-gpe'],
  [4791, 'ib_bth'], [6081, 'geneve'], [6635, 'mpls'], [8805, 'pfcp'], [0x5123, 'ecpri'], [0xfade, 'flex'],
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
  peeks: true,
});
const option = (b) => b[1] > 0 && options(b, b[1] * 8);

function gtp(b) {
  const beforeTail = b[0] & 7 ? 12 : 8;
  let size = beforeTail;
  const extensions = [];
  for (; b[0] & 4 && b[size - 1] !== 0; size += b[size] * 4) {
    if (!b[size]) return { size: Number.POSITIVE_INFINITY, beforeTail };
    extensions.push({ type: b[size - 1], at: size });
  }
  return { size, beforeTail, extensions, next: b[1] === 255 ? version(b[size]) : [], peeks: b[1] === 255 };
}

function l2tpv2(b) {
  const beforeTail = 6 + (b[0] & 0x40 ? 2 : 0) + (b[0] & 8 ? 4 : 0) + (b[0] & 2);
  const size = beforeTail + (b[0] & 2 ? u16(b, beforeTail - 2) : 0);
  return (b[1] & 15) === 2 && { size, beforeTail, next: b[0] & 0x80 ? [] : ['ppp'] };
}

/** A length of 0 states nothing, unless nothing follows. */
const stated = (field, base, next) => (field === 0 && next !== 59 ? undefined : field + base);

const fragmentOf = (offset, more, next) => ({
  next: offset ? [] : protocol(next),
  offset,
  hasMore: Boolean(more),
  overwritesFlags: offset === 8 && next === 6,
});

// biome-ignore format: a table
const LEAST_SIZES = {
  eth: 14, vlan: 4, arp_eth_ipv4: 28, ipv4: 20, ipv6: 40, icmp6: 4, icmp6_nd_ns: 24, icmp6_nd_na: 24, tcp: 20, sctp: 12, ah: 12,
  mpls: 4, gre: 4, pppoed: 6, l2tpv2: 6, ppp: 4, l2tpv3oip: 4, ib_bth: 12,
};
export const leastSize = (name) => LEAST_SIZES[name] ?? 8;

/** Each gets the bytes from its header to the end, and gives its size, what may follow, and what may be skipped. */
const READERS = {
  eth: (b) => ({ size: 14, next: etherType(u16(b, 12)), skips: ['vlan'] }),
  vlan: (b) => ({ size: 4, next: etherType(u16(b, 2)), skips: ['vlan'] }),
  e_tag: (b) => ({ size: 8, next: etherType(u16(b, 6)), skips: ['vlan'] }),
  arp_eth_ipv4: (b) => b.toString('hex', 0, 6) === '000108000604' && { size: 28 },
  ipv4(b) {
    const [size, length] = [(b[0] & 15) * 4, stated(u16(b, 2), 0, b[9])];
    if (b[0] >> 4 !== 4 || size < 20 || (length < size && size <= b.length)) return undefined;
    return {
      size,
      length,
      ...fragmentOf((u16(b, 6) & 0x1fff) * 8, b[6] & 0x20, b[9]),
      fragment: (u16(b, 6) & 0x3fff) !== 0,
    };
  },
  ipv6: (b) =>
    b[0] >> 4 === 6 && { size: 40, length: stated(u16(b, 4), 40, b[6]), next: protocol(b[6]), skips: EXTENSIONS },
  ipv6_ext: extension,
  ipv6_routing_ext: extension,
  ipv6_frag_ext: (b) => ({ size: 8, ...fragmentOf(u16(b, 2) & ~7, b[3] & 1, b[0]), skips: EXTENSIONS, fragment: true }),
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
  mpls: (b) => ({ size: 4, next: b[2] & 1 ? [...version(b[4]), 'eth'] : ['mpls'], skips: ['mpls'], peeks: true }),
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

function read(name, bytes, below, { reach, forced, undecided }) {
  const [at, end, more] = [below.at + below.size, below.end, below.more || below.hasMore];
  const header =
    at + leastSize(name) <= end ? READERS[name](bytes.subarray(at, end)) : { size: Number.POSITIVE_INFINITY };
  if (!header) return undefined;
  if (at + header.size > end) {
    const isEnough = (more || bytes.missing) && ['tcp', 'udp', 'sctp'].includes(name) && at + reach <= end;
    if (!isEnough) return void (more && !(forced && at + header.beforeTail <= end) && undecided?.());
    Object.assign(header, { size: end - at, next: [] });
  }
  const fragment = header.fragment || (name.startsWith('ipv6_') && below.fragment);
  const limit = header.length === undefined ? below.limit : at + header.length;
  const place = { name, at, below, fragment, afterFragment: below.fragment, more, limit, end: Math.min(end, limit) };
  header.next ??= [];
  return Object.assign(header, place);
}

/**
 * The header after `below`, if it is one of `names`. `names.forced` takes it to be there whatever `below` announces,
 * `names.reach` bytes of it may do, and `names.undecided` is called if a later fragment would tell.
 */
export function following(bytes, below, names, forced = names.forced, skips = below?.skips) {
  if (!below) return undefined;
  const step = { reach: names.reach, undecided: names.undecided, forced };
  if (forced) return read(names[0], bytes, below, step);
  if (below.overwritesFlags && names.reach > 8 && names.includes('tcp')) names.undecided?.();
  if (below.peeks && below.at + below.size >= below.end) return void (below.more && names.undecided?.());
  const wanted = names.find((name) => below.next.includes(name));
  if (wanted) return read(wanted, bytes, below, step);
  const skipped = skips?.find((name) => below.next.includes(name));
  return skipped && following(bytes, read(skipped, bytes, below, { undecided: names.undecided }), names, false, skips);
}

/** Bytes may say that a capture cut off `missing` more, and after a decapsulation that they are of another `type`. */
export const wire = (bytes) => ({
  at: 0,
  size: 0,
  end: bytes.length,
  limit: bytes.length + (bytes.missing ?? 0),
  next: etherType(bytes.type ?? 0x6558),
});

/** A place from which to read one header. */
export const from = (at, end, name, limit = end) => ({ at, size: 0, end, limit, next: [name] });

/** A step of a route is a list of names, perhaps with `forced`. */
export const walk = (bytes, route, start = wire(bytes)) =>
  route.reduce((below, names) => following(bytes, below, names), start);

export const step = (names, options) => Object.assign([...names], { forced: names.forced }, options);

export const forced = (...names) => Object.assign(names, { forced: true });

/** The outermost Ethernet, IP and transport headers, as far as the packet has them. */
export function outermost(bytes, transports = ['tcp', 'udp']) {
  const eth = following(bytes, wire(bytes), ['eth']);
  const ip = following(bytes, eth ?? wire(bytes), IP);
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
