/** The oracle's own idea of how headers stack. Of the product's catalogue it uses only where the fields are. */

const u16 = (bytes, at) => (bytes[at] << 8) | bytes[at + 1];

const TAGS = [0x8100, 0x88a8, 0x9100];
const ETHER_TYPES = {
  2048: 'ipv4',
  34525: 'ipv6',
  ...Object.fromEntries(TAGS.map((type) => [type, 'vlan'])),
  25944: 'eth',
};
const IP_PROTOCOLS = {
  0: 'ipv6_ext',
  1: 'icmp',
  4: 'ipv4',
  6: 'tcp',
  17: 'udp',
  41: 'ipv6',
  43: 'ipv6_ext',
  44: 'ipv6_frag_ext',
  60: 'ipv6_ext',
};
const UDP_PORTS = { 4789: 'vxlan' };
const EXTENSIONS = ['ipv6_ext', 'ipv6_frag_ext'];

/** Each gets the bytes from its header to the end, and gives its size, what follows, and what may be skipped. */
const READERS = {
  eth: (b) => ({ size: 14, next: ETHER_TYPES[u16(b, 12)], skips: ['vlan'] }),
  vlan: (b) => ({ size: 4, next: ETHER_TYPES[u16(b, 2)], skips: ['vlan'] }),
  ipv4(b) {
    const [size, length] = [(b[0] & 15) * 4, u16(b, 2)];
    if (b[0] >> 4 !== 4 || size < 20 || length < size) return undefined;
    return {
      size,
      length,
      next: u16(b, 6) & 0x1fff ? undefined : IP_PROTOCOLS[b[9]],
      fragment: (u16(b, 6) & 0x3fff) !== 0,
    };
  },
  ipv6: (b) =>
    b[0] >> 4 === 6 ? { size: 40, length: 40 + u16(b, 4), next: IP_PROTOCOLS[b[6]], skips: EXTENSIONS } : undefined,
  ipv6_ext: (b) => ({ size: 8 + 8 * (b[1] ?? 0), next: IP_PROTOCOLS[b[0]], skips: EXTENSIONS }),
  ipv6_frag_ext: (b) => ({
    size: 8,
    next: u16(b, 2) >> 3 ? undefined : IP_PROTOCOLS[b[0]],
    skips: EXTENSIONS,
    fragment: true,
  }),
  icmp: () => ({ size: 8 }),
  tcp: (b) => (b[12] >> 4 >= 5 ? { size: (b[12] >> 4) * 4 } : undefined),
  udp: (b) => ({ size: 8, next: UDP_PORTS[u16(b, 2)] }),
  vxlan: () => ({ size: 8, next: 'eth' }),
};

export const isHeader = (name) => name in READERS;

function read(name, bytes, at, end, below) {
  const header = READERS[name](bytes.subarray(at, end));
  if (!header || at + header.size > end) return undefined;
  const fragment = header.fragment || (EXTENSIONS.includes(name) && below.fragment);
  return { ...header, name, at, fragment, end: Math.min(end, at + (header.length ?? Number.POSITIVE_INFINITY)) };
}

/** The header after `below`, if it is one of `names`. `forced` takes it to be there whatever `below` announces. */
export function following(bytes, below, names, forced = false) {
  if (!below) return undefined;
  const next = forced ? names[0] : below.next;
  if (!names.includes(next) && !below.skips?.includes(next)) return undefined;
  const header = read(next, bytes, below.at + below.size, below.end, below);
  if (header) header.afterFragment = below.fragment;
  return names.includes(next) ? header : following(bytes, header, names);
}

export const wire = (bytes) => ({ at: 0, size: 0, end: bytes.length, next: 'eth' });

/** The outermost Ethernet, IP and transport headers, as far as the packet has them. */
export function outermost(bytes) {
  const eth = following(bytes, wire(bytes), ['eth']);
  const ip = following(bytes, eth, ['ipv4', 'ipv6']);
  return { eth, ip, transport: following(bytes, ip, ['tcp', 'udp']) };
}

export function addressesOf(bytes, ip) {
  return ip.name === 'ipv4' ? bytes.subarray(ip.at + 12, ip.at + 20) : bytes.subarray(ip.at + 8, ip.at + 40);
}
