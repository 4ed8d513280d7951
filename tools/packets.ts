/** Builds packets and captures for the demo, the tests and the benchmarks. It shares no code with the forwarder. */

export type Bytes = Uint8Array | readonly number[];

export const be16 = (value: number): number[] => [(value >>> 8) & 0xff, value & 0xff];
export const be32 = (value: number): number[] => [...be16(value >>> 16), ...be16(value)];
export const join = (...parts: Bytes[]): Buffer => Buffer.concat(parts.map((part) => Uint8Array.from(part)));
export const mac = (text: string): number[] => text.split(':').map((byte) => Number.parseInt(byte, 16));

export function ip(address: string | number): number[] {
  if (typeof address === 'number') return be32(address);
  if (!address.includes(':')) return address.split('.').map(Number);
  const [head, tail = []] = address.split('::').map((half) => (half ? half.split(':') : []));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  return groups.flatMap((group) => be16(Number.parseInt(group, 16)));
}

export function checksum(bytes: Bytes): number {
  let sum = 0;
  for (let at = 0; at < bytes.length; at++) sum += at % 2 ? bytes[at] : bytes[at] << 8;
  while (sum > 0xffff) sum = (sum % 0x10000) + Math.floor(sum / 0x10000);
  return 0xffff - sum;
}

/** A header with all that follows it. */
export interface Payload {
  /** Its number in an Ethernet or an IP header. */
  readonly etherType?: number;
  readonly protocol?: number;
  /** `addresses` are those of the IP header below. */
  bytes(addresses?: Bytes): Buffer;
}

export const raw = (bytes: Bytes, numbers: Omit<Payload, 'bytes'> = {}): Payload => ({
  ...numbers,
  bytes: () => join(bytes),
});
const asPayload = (payload: Payload | Bytes): Payload => ('bytes' in payload ? payload : raw(payload));

export function ethernet(fields: { src?: string; dst?: string; type?: number }, payload: Payload | Bytes): Buffer {
  const {
    src = '02:00:00:00:00:01',
    dst = '02:00:00:00:00:02',
    type = asPayload(payload).etherType ?? 0x88b5,
  } = fields;
  return join(mac(dst), mac(src), be16(type), asPayload(payload).bytes());
}

export function vlan(tci: number, payload: Payload, etherType = 0x8100): Payload {
  return { etherType, bytes: () => join(be16(tci), be16(payload.etherType ?? 0x88b5), payload.bytes()) };
}

interface IpFields {
  src?: string | number;
  dst?: string | number;
  ttl?: number;
  tos?: number;
}

export function ipv4(
  fields: IpFields & { id?: number; fragment?: number; options?: Bytes },
  payload: Payload,
): Payload {
  const { src = '10.0.0.1', dst = '10.0.0.2', ttl = 64, tos = 0, id = 0, fragment = 0, options = [] } = fields;
  const addresses = join(ip(src), ip(dst));
  const body = payload.bytes(addresses);
  const size = 20 + options.length;
  const start = [0x40 + size / 4, tos, ...be16(size + body.length), ...be16(id), ...be16(fragment)];
  const header = join(start, [ttl, payload.protocol ?? 253, 0, 0], addresses, options);
  header.writeUInt16BE(checksum(header), 10);
  return raw(join(header, body), { etherType: 0x0800, protocol: 4 });
}

export function ipv6(fields: IpFields & { flow?: number }, payload: Payload): Payload {
  const { src = '2001:db8::1', dst = '2001:db8::2', ttl = 64, tos = 0, flow = 0 } = fields;
  const addresses = join(ip(src), ip(dst));
  const body = payload.bytes(addresses);
  const header = join(
    be32((6 << 28) | (tos << 20) | flow),
    be16(body.length),
    [payload.protocol ?? 59, ttl],
    addresses,
  );
  return raw(join(header, body), { etherType: 0x86dd, protocol: 41 });
}

/** `body` is what follows the next-header and length bytes. */
export function ipv6Extension(protocol: number, body: Bytes, payload: Payload): Payload {
  return {
    protocol,
    bytes: (addresses) => join([payload.protocol ?? 59, (body.length - 6) / 8], body, payload.bytes(addresses)),
  };
}

/** A header whose checksum, at `at`, covers a pseudo-header. */
export function transport(protocol: number, segment: Buffer, at: number): Payload {
  return {
    protocol,
    bytes(addresses = []) {
      const sum = checksum(join(addresses, [0, protocol], be32(segment.length), segment));
      const bytes = join(segment);
      bytes.writeUInt16BE(sum || (protocol === 17 ? 0xffff : 0), at);
      return bytes;
    },
  };
}

export function udp(
  fields: { src?: number; dst?: number; checksum?: boolean },
  payload: Payload | Bytes = Array(18).fill(0),
): Payload {
  const body = asPayload(payload).bytes();
  const segment = join(be16(fields.src ?? 1000), be16(fields.dst ?? 2000), be16(8 + body.length), [0, 0], body);
  return fields.checksum === false ? raw(segment, { protocol: 17 }) : transport(17, segment, 6);
}

export function tcp(
  fields: { src?: number; dst?: number; flags?: number; seq?: number; ack?: number; window?: number; options?: Bytes },
  payload: Bytes = Array(6).fill(0),
): Payload {
  const { src = 1000, dst = 80, flags = 0x10, seq = 1, ack = 1, window = 8192, options = [] } = fields;
  const middle = [((20 + options.length) / 4) << 4, flags, ...be16(window), 0, 0, 0, 0];
  return transport(6, join(be16(src), be16(dst), be32(seq), be32(ack), middle, options, payload), 16);
}

export function icmp(type: number, code = 0, rest: Bytes = [0, 1, 0, 1]): Payload {
  const message = join([type, code, 0, 0], rest);
  message.writeUInt16BE(checksum(message), 2);
  return raw(message, { protocol: 1 });
}

export const vxlan = (vni: number, frame: Bytes): Buffer => join([8, 0, 0, 0], be32(vni << 8), frame);

export interface Captured {
  readonly bytes: Uint8Array;
  /** Nanoseconds. */
  readonly time: bigint;
}

/** A pcap file with nanosecond stamps. Bare frames are a microsecond apart. */
export function pcap(packets: readonly (Uint8Array | Captured)[], linkType = 1): Buffer {
  const words = (...values: number[]): Uint8Array => new Uint8Array(Uint32Array.from(values).buffer);
  const records = packets.flatMap((packet, n) => {
    const { bytes, time } = packet instanceof Uint8Array ? { bytes: packet, time: BigInt(n * 1000) } : packet;
    return [words(Number(time / 10n ** 9n), Number(time % 10n ** 9n), bytes.length, bytes.length), bytes];
  });
  return Buffer.concat([words(0xa1b23c4d, 0x40002, 0, 0, 262144, linkType), ...records]);
}

/** Reads what `pcap` or Weir writes. */
export function readPcap(file: Buffer): (Captured & { bytes: Buffer })[] {
  const packets = [];
  for (let at = 24; at < file.length; at += 16 + file.readUInt32LE(at + 8)) {
    const time = BigInt(file.readUInt32LE(at)) * 10n ** 9n + BigInt(file.readUInt32LE(at + 4));
    packets.push({ time, bytes: file.subarray(at + 16, at + 16 + file.readUInt32LE(at + 8)) });
  }
  return packets;
}
