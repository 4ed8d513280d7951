/**
 * Finishes the checksum that a sender on this machine left to its hardware. AF_XDP does not say where that is, or whether
 * there is one, so it is told from the bytes, by how Linux leaves it (Documentation/networking/checksum-offloads.rst):
 *
 * - There is at most one. It holds the sum of its pseudo-header, which for GRE and SCTP is 0.
 * - The checksums of the tunnels around it are complete, but already allow for its final value. So they are wrong now, and
 *   finishing it must make them right. That proves it, whatever the tunnel is.
 * - Without such a checksum nothing can prove it, and only a port or a header that stands for a tunnel is followed.
 */

import { type I32, i32, isOneOf, load16, load32, min } from '../../codegen/expression.js';
import { type FunctionBuilder, type Label, type Local, subroutine } from '../../codegen/function.js';
import { ModuleBuilder } from '../../codegen/wasm/module.js';
import { ANY_IP, ANY_TUNNEL, headerNamed, type Layer, layer, protocolOf } from '../../protocol/catalogue.js';
import { bits, type Checksum, type Header } from '../../protocol/header.js';
import { BRIDGED_ETHERNET } from '../../protocol/headers/ethernet.js';
import { geneve } from '../../protocol/headers/geneve.js';
import { gre } from '../../protocol/headers/gre.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { sctp, tcp, udp } from '../../protocol/headers/transport.js';
import { vxlan } from '../../protocol/headers/vxlan.js';
import { pseudoAddresses } from '../actions/pseudo-header.js';
import { fold, hasChecksum, pseudoHeaderSum, storeChecksum, sumBytes } from '../packet/checksums.js';
import { crc32c } from '../packet/crc32c.js';
import { differs, readBits } from '../packet/fields.js';
import { contentsOf } from '../packet/ip.js';
import { provenIp, unwrap } from '../packet/payload.js';
import { Position } from '../packet/position.js';
import { eachPacket } from './lists.js';

const OFFLOADED: Layer = { ...layer(tcp, udp, gre, sctp, headerNamed('icmp6')), unfragmented: true };

/** Tunnels whose headers cannot be measured from the packet: EtherIP and L2TPv3; and L2TPv3, GRE and GUE over UDP. */
const OPAQUE_TUNNELS = { protocols: [97, 115], ports: [1701, 4754, 6080] };
/** How far into those, and into unknown ones, the inner packet may start. */
const FURTHEST_INNER = 512;

/** The IP packet that fills the rest of some bytes, or 0. */
const searchForIp = subroutine('searchForIp', ['start', 'end'], (f, start, end) => {
  f.for(start, min(start.add(FURTHEST_INNER), end), 2, (at) => f.if(provenIp(f, at, end, end), () => f.return(at)));
  return 0;
});

/** A header with a checksum over all that follows it. */
interface Summed {
  /** 0 if there is none. */
  readonly start: Local;
  readonly end: Local;
  readonly pseudoHeader: Local;
}

const summed = (f: FunctionBuilder, name: string): Summed => ({
  start: f.let(name, 0),
  end: f.let('end', 0),
  pseudoHeader: f.let('pseudoHeader', 0),
});

interface Search {
  /** The innermost checksum so far that is unfinished, and its header's index in OFFLOADED. */
  readonly found: Summed;
  readonly kind: Local;
  /** The innermost checksum that has been passed. */
  readonly cover: Summed;
  readonly done: Label;
  /** Goes on with the IP packet at an address, or ends if that is 0. */
  descend(ip: I32): void;
}

function consider({ found, kind, cover }: Search, ip: Position, position: Position, header: Header): void {
  const { f, start, end } = position;
  const checksum = header.checksum as Checksum;
  const pseudoHeader = f.let('pseudoHeader', 0);
  if (checksum.pseudoHeader) {
    ip.each((network) => pseudoHeader.set(pseudoAddresses(f, { header: network, start: ip.start, end })));
    pseudoHeader.set(fold(f, pseudoHeaderSum(f, pseudoHeader, protocolOf(header), end.sub(start))));
  }
  const note = (into: Summed): void => {
    into.start.set(start);
    into.end.set(end);
    into.pseudoHeader.set(pseudoHeader);
  };
  f.if(hasChecksum(f, start, checksum), () => {
    f.block((finished) => {
      finished.goIf(load16(start, checksum.at).ne(pseudoHeader));
      // Once finished, the bytes from here on will sum to the complement of their pseudo-header.
      f.if(cover.start, () => {
        const sum = sumBytes(f, cover.start, start).add(cover.pseudoHeader).add(pseudoHeader.xor(0xffff));
        finished.goIf(fold(f, sum).ne(0xffff));
      });
      note(found);
      kind.set(OFFLOADED.headers.indexOf(header));
    });
    note(cover);
  });
}

/** VXLAN and GENEVE are run on many ports, and the header of either is too regular to be chance. */
function followAnyPort({ descend }: Search, datagram: Position): void {
  const { f } = datagram;
  const follow = (header: Header, isIrregular: (start: I32) => I32): void =>
    datagram.ifNext([{ headers: [header], anySelector: true }], ({ start, after, end }, other) => {
      other.goIf(isIrregular(start).or(differs(f, start, bits(56, 8), 0)));
      descend(unwrap(f, BRIDGED_ETHERNET, after, end, end));
    });
  follow(vxlan, (start) => differs(f, start, bits(1, 7), 0x08));
  follow(geneve, (start) =>
    differs(f, start, bits(0, 2), 0).or(differs(f, start, geneve.fields.protocol, BRIDGED_ETHERNET)),
  );
}

function examine(search: Search, ip: Position): void {
  const { found, cover, done, descend } = search;
  const { f, end } = ip;
  const { protocol, at, offset, more } = contentsOf(ip, done);
  // The kernel finishes a checksum before it fragments.
  done.goIf(offset.or(more).or(ip.limit.ne(end)));
  const isOpaque = f.let('isOpaque', isOneOf(protocol, OPAQUE_TUNNELS.protocols));
  ip.ifNext([OFFLOADED], (position) =>
    position.each((header) => {
      const { start } = position;
      if (header.checksum) consider(search, ip, position, header);
      else
        f.if(load32(start, sctp.crcAt).or(cover.start).isZero(), () =>
          f.store(4, start, sctp.crcAt as number, crc32c(f, start, end)),
        );
      done.goIf(header.next ? position.after.add(ipv4.size + udp.size).gt(end) : i32(1));
      if (header === udp) isOpaque.set(isOneOf(readBits(f, start, udp.fields.dst), OPAQUE_TUNNELS.ports));
    }),
  );
  ip.ifNext([ANY_TUNNEL], (tunnel) => descend(unwrap(f, tunnel.known.announced as I32, tunnel.after, end, end)));
  const isWrong = f.let('isWrong', 0);
  f.if(cover.start.eq(at).and(found.start.ne(at)), () =>
    isWrong.set(fold(f, sumBytes(f, at, end).add(cover.pseudoHeader)).ne(0xffff)),
  );
  f.if(isOpaque.or(isWrong), () => descend(searchForIp(f, at, end)));
  ip.ifNext([layer(udp)], (datagram) => followAnyPort(search, datagram));
}

/** Returns a variable that is not 0 if there was one. */
export function finishChecksum(f: FunctionBuilder, packet: I32): I32 {
  const frame = Position.of(f, packet);
  const [at, end] = [unwrap(f, BRIDGED_ETHERNET, frame.start, frame.end, frame.end), f.let('end', frame.end)];
  const [found, kind, cover] = [summed(f, 'found'), f.let('kind', 0), summed(f, 'cover')];
  f.block((done) =>
    f.loop((again) => {
      done.goIf(at.isZero());
      const ip = Position.ofIp(f, ANY_IP, f.let('ip', at), end, done);
      const descend = (inner: I32): void => {
        at.set(inner);
        end.set(ip.end);
        again.go();
      };
      examine({ found, kind, cover, done, descend }, ip);
    }, 2),
  );
  f.if(found.start, () => {
    const sum = f.let('sum', sumBytes(f, found.start, found.end));
    for (const [n, { checksum }] of OFFLOADED.headers.entries())
      if (checksum) f.if(kind.eq(n), () => storeChecksum(f, found.start, checksum, sum));
  });
  return found.start;
}

/** It is a part, so that only a forwarder with an AF_XDP port spends the time to compile it. */
export function finishingPart(): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  module.function('finishChecksums', ['list', 'count'], (f, list, count) =>
    eachPacket(f, list, count, (packet) => void finishChecksum(f, packet)),
  );
  return module.encode();
}
