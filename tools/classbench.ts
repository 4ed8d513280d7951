/** ClassBench rule sets (Taylor and Turner), as Weir's rules and as packets that exercise them. */
import { readFileSync } from 'node:fs';
import type { Item, Match } from 'weir-forwarder';
import { ethernet, ip, ipv4, raw, tcp, udp } from './packets.js';

/** Both ends of the source, the destination, the two ports and the protocol. */
export type Box = readonly (readonly [low: number, high: number])[];
export type Header = readonly number[];

export function readClassBench(path: string): Box[] {
  const prefix = (text: string): [number, number] => {
    const [address, length] = text.split('/');
    const size = 2 ** (32 - Number(length));
    const low = Math.floor(Buffer.from(ip(address)).readUInt32BE() / size) * size;
    return [low, low + size - 1];
  };
  return readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .map((line): Box => {
      const [src, dst, sportLow, , sportHigh, dportLow, , dportHigh, protocol] = line.slice(1).split(/\s+/);
      const [number, mask] = protocol.split('/').map(Number);
      return [
        prefix(src),
        prefix(dst),
        [+sportLow, +sportHigh],
        [+dportLow, +dportHigh],
        mask ? [number, number] : [0, 255],
      ];
    });
}

/** rte_flow has ports only in TCP and UDP items, so a rule with ports and any protocol takes one of each. */
export function patternsOf([src, dst, sport, dport, [protocol, lastProtocol]]: Box): Item[][] {
  const address = ([low, high]: Box[0]): Match<number> => ({ spec: low, prefix: Math.clz32(high - low) });
  const port = ([low, high]: Box[0]): Match<number> => ({
    spec: low,
    last: high,
    mask: high - low === 0xffff ? 0 : 0xffff,
  });
  const network = { item: 'ipv4', src: address(src), dst: address(dst) } as const;
  const hasPorts = [sport, dport].some(([low, high]) => high - low < 0xffff);
  if (!hasPorts) return [[protocol === lastProtocol ? { ...network, proto: protocol } : network]];
  const transports = (
    [
      ['tcp', 6],
      ['udp', 17],
    ] as const
  ).filter(([, number]) => number >= protocol && number <= lastProtocol);
  return transports.map(([item]) => [network, { item, src: port(sport), dst: port(dport) }]);
}

/** Only TCP and UDP have ports. */
export function contains(box: Box, header: Header): boolean {
  for (let n = 0; n < 5; n++) if (header[n] < box[n][0] || header[n] > box[n][1]) return false;
  return header[4] === 6 || header[4] === 17 || (box[2][1] - box[2][0] === 0xffff && box[3][1] - box[3][0] === 0xffff);
}

/** Like ClassBench's own traces, each header is a corner of a rule or a point inside it. */
export function traceOf(boxes: readonly Box[], count: number, below: (limit: number) => number): Header[] {
  return Array.from({ length: count }, () => {
    const box = boxes[below(boxes.length)];
    const header = box.map(([low, high]) => [low, high, low + below(high - low + 1)][below(3)]);
    return box[4][0] === box[4][1] ? header : header.with(4, [6, 17, 6, 17, 47][below(5)]);
  });
}

export function frameOf([src, dst, sport, dport, protocol]: Header): Buffer {
  const ports = { src: sport, dst: dport };
  return ethernet(
    {},
    ipv4(
      { src, dst },
      protocol === 6 ? tcp(ports) : protocol === 17 ? udp(ports) : raw(new Uint8Array(26), { protocol }),
    ),
  );
}
