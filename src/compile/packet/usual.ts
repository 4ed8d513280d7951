/**
 * Most packets are of one build: Ethernet with no tag, IPv4 with no options that is no fragment and fills the frame, and
 * a whole TCP or UDP header. That is found out once, when a packet comes in, and kept in its flags until an action
 * changes its structure. Parts have a second body for such packets, in which every header lies at a constant offset.
 */

import { type I32, load16, load32, swap16 } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import { get } from '../../memory/access.js';
import { Flag, Packet } from '../../memory/packet.js';
import type { Layer } from '../../protocol/catalogue.js';
import type { Bits, Header, Length } from '../../protocol/header.js';
import { eth } from '../../protocol/headers/ethernet.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { tcp, udp } from '../../protocol/headers/transport.js';
import { lengthOf } from './header-checks.js';

export const USUAL = Flag.usualTcp | Flag.usualUdp;
export const USUAL_TRANSPORTS = new Map([
  [tcp.name as string, Flag.usualTcp],
  [udp.name, Flag.usualUdp],
]);

/** Whether a walk through some layers is quicker for a usual packet. */
export const mayBeUsual = (layers: readonly Layer[]): boolean =>
  [eth, ipv4].every(({ name }, n) => layers[n]?.headers.some((header) => header.name === name));

/** The packet's flags for its build, or 0. */
export const usualFlagsOf = (packet: I32): I32 => get(packet, Packet.flags).and(USUAL);

/** Works out those flags. It may read past a short frame's end, but not past its buffer's, and nothing there counts. */
export function recogniseUsual(f: FunctionBuilder, data: I32, length: I32): I32 {
  const flags = f.let('usual', 0);
  const [ip, transport] = [eth.size, eth.size + ipv4.size];
  const at = ({ offset }: Bits): number => ip + offset / 8;
  f.block((unusual) => {
    // From the EtherType to the protocol, as they lie in two little-endian words.
    const [front, back] = [
      f.let('front', load32(data, ip - 2)),
      f.let('back', load32(data, at(ipv4.fields.fragment_offset))),
    ];
    unusual.goIf(front.shl(8).ne(0x45_0008_00));
    unusual.goIf(
      swap16(load16(data, at(ipv4.fields.length)))
        .add(ip)
        .ne(length),
    );
    const unfragmented = (header: Header): I32 => back.and(0xff_00_ff3f).eq((header.selectedBy.ip?.[0] ?? 0) << 24);
    f.if(unfragmented(udp), () => {
      unusual.goIf(length.lt(transport + udp.size));
      flags.set(Flag.usualUdp);
      unusual.go();
    });
    unusual.goIf(unfragmented(tcp).isZero());
    const size = f.let('size', lengthOf(f, data.add(transport), tcp.length as Length));
    unusual.goIf(size.lt(tcp.size).or(size.add(transport).gt(length)));
    flags.set(Flag.usualTcp);
  });
  return flags;
}
