/** Stateless translation between IPv6 and IPv4 (RFC 7915), of TCP, UDP and echoes that are whole and not fragments. */
import { ETHERNET, headerNamed, layer } from '../../protocol/catalogue.js';
import type { Bits, Checksum, Header } from '../../protocol/header.js';
import { icmp, ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { tcp, udp } from '../../protocol/headers/transport.js';
import { type I32, i32, load8, load16, load32, select, swap32 } from '../../wasm/expression.js';
import type { FunctionBuilder } from '../../wasm/function.js';
import { adjustChecksum, changeOf, fold, pseudoHeaderSum, storeChecksum, sumBytes, sumWords } from '../checksums.js';
import { readBits, store16BigEndian } from '../fields.js';
import type { PacketEditor } from '../packet-editor.js';
import { etherTypeOf } from './tunnels.js';

/** 64:ff9b::, as the machine loads it (RFC 6052). */
const WELL_KNOWN_PREFIX = 0x9bff6400;
/** RFC 7915, section 5.1. */
const LARGEST_FRAGMENTABLE = 1260;

const VERSIONS = {
  4: {
    ip: ipv4 as Header,
    icmp: icmp as Header,
    request: 8,
    reply: 0,
    class: ipv4.fields.tos,
    ttl: ipv4.fields.ttl,
    addresses: [12, 16],
  },
  6: {
    ip: ipv6 as Header,
    icmp: headerNamed('icmp6'),
    request: 128,
    reply: 129,
    class: ipv6.fields.tc,
    ttl: ipv6.fields.hop,
    addresses: [20, 36],
  },
};

type Carried = Record<'trafficClass' | 'ttl' | 'src' | 'dst' | 'length' | 'protocol', I32>;

function writeHeader(
  f: FunctionBuilder,
  to: 4 | 6,
  at: I32,
  { trafficClass, ttl, src, dst, length, protocol }: Carried,
): void {
  const word = (offset: number, value: I32): void => f.store(4, at, offset, swap32(f.let('word', value)));
  if (to === 6) {
    word(0, trafficClass.shl(20).or(6 << 28));
    word(4, length.shl(16).or(protocol.shl(8)).or(ttl));
    for (const offset of [8, 24])
      for (const part of [0, 4, 8]) f.store(4, at, offset + part, part === 0 ? WELL_KNOWN_PREFIX : 0);
  } else {
    word(
      0,
      trafficClass
        .shl(16)
        .or(0x45 << 24)
        .or(length.add(ipv4.size)),
    );
    word(4, length.gt(LARGEST_FRAGMENTABLE - ipv4.size).shl(14));
    word(8, ttl.shl(24).or(protocol.shl(16)));
  }
  for (const [n, address] of [src, dst].entries()) f.store(4, at, VERSIONS[to].addresses[n], address);
  if (to === 4) storeChecksum(f, at, ipv4.checksum as Checksum, sumWords(at, 0, ipv4.size));
}

export function translate(editor: PacketEditor, version: 4 | 6): void {
  const { f } = editor;
  const [from, to] = [VERSIONS[version === 4 ? 6 : 4], VERSIONS[version]];
  editor.within([ETHERNET, layer(from.ip)], (ip, translated) => {
    ip.ifNext([{ ...layer(tcp, udp, from.icmp), unfragmented: true }], (transport, untranslatable) => {
      const { start } = transport;
      const read = (bits: Bits): I32 => f.let('field', readBits(f, ip.start, bits));
      const { bits: stated, base } = from.ip.extent as NonNullable<Header['extent']>;
      untranslatable.goIf(read(stated).add(base).ne(ip.end.sub(ip.start)));
      const [src, dst] = from.addresses.map((offset) => f.let('address', load32(ip.start, offset)));
      const [length, protocol, oldPseudo] = [
        f.let('length', ip.end.sub(start)),
        f.let('protocol', 0),
        f.let('oldPseudo', 0),
      ];
      const counterpart = (header: Header): Header => (header === from.icmp ? to.icmp : header);
      const pseudo = (network: Header, at: I32, header: Header): I32 =>
        header.checksum?.pseudoHeader ? fold(f, pseudoHeaderSum(f, network, at, header, length)) : i32(0);
      transport.each((header) => {
        if (header === from.icmp) untranslatable.goIf(load8(start).ne(from.request).and(load8(start).ne(from.reply)));
        protocol.set(counterpart(header).selectedBy.ip?.[0] ?? 0);
        oldPseudo.set(pseudo(from.ip, ip.start, header));
      });
      editor.abandonIf(length.gt(0xffff - ipv4.size), 'too-big');

      const carried = { trafficClass: read(from.class), ttl: read(from.ttl), src, dst, length, protocol };
      const network = f.let('network', start.sub(to.ip.size));
      editor.splice(ip.start, f.let('growth', ip.start.sub(network)));
      store16BigEndian(f, network.sub(2), 0, i32(etherTypeOf(to.ip)));
      writeHeader(f, version, network, carried);

      transport.each((header) => {
        const checksum = header.checksum as Checksum;
        const newPseudo = f.let('newPseudo', pseudo(to.ip, network, counterpart(header)));
        const retype = (): void =>
          f.store(1, start, 0, select(load8(start).eq(from.request), i32(to.request), to.reply));
        const change = header === from.icmp ? changeOf(f, start, { offset: 0, width: 8 }, retype) : i32(0xffff);
        const adjust = (): void => adjustChecksum(f, start, checksum, change.add(newPseudo).add(oldPseudo.xor(0xffff)));
        // IPv6 has no UDP without a checksum.
        const compute = (): void => storeChecksum(f, start, checksum, newPseudo.add(sumBytes(f, start, ip.end)));
        if (header === udp && version === 6) f.if(load16(start, checksum.at), adjust, compute);
        else adjust();
      });
      translated.go();
    });
    editor.abandonIf(i32(1), 'untranslatable');
  });
  editor.forgetHeaders();
}
