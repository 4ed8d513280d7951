/** Code that changes a field of a header, and with it everything that depends on the field. */

import { type I32, i32, load32, select } from '../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../codegen/function.js';
import { protocolOf, TCP_OR_UDP } from '../../protocol/catalogue.js';
import type { Bits, Header, StoredField } from '../../protocol/header.js';
import { tcp, udp } from '../../protocol/headers/transport.js';
import { adjustChecksum, changeOf, fold, mendChecksum } from '../packet/checksums.js';
import { crcChange } from '../packet/crc32c.js';
import { differs, readBits } from '../packet/fields.js';
import type { Position } from '../packet/position.js';
import { followAddresses, noteAddresses } from './pseudo-header.js';

export type Target = Pick<StoredField, 'offset' | 'width' | 'inside'>;

/** Positions that are valid where `found` is not 0. The first is that of the frame. */
export interface Path {
  readonly positions: readonly Position[];
  readonly found: I32;
  /** Not 0 where a later fragment holds what the last layer needs. */
  readonly undecided?: I32;
}

export interface Rewrite {
  readonly path: Path;
  bitsOf(header: Header): Target;
  change(base: I32, header: Header): void;
}

const overlaps = (a: Bits, b: Bits): boolean => a.offset < b.offset + b.width && b.offset < a.offset + a.width;
const isAddress = (header: Header, bits: Bits): boolean =>
  Boolean(header.addresses && overlaps(header.addresses, bits));
export const lastOf = ({ positions }: Path): Position => positions[positions.length - 1];

/** Takes a header's checksum through a change. */
type Mend = (start: I32, checksum: Header['checksum'], change: I32) => void;

/** 1 if TCP or UDP follows the fixed header at once, with its checksum. Then nothing but that depends on the addresses. */
function isPlain({ f, start, after, end }: Position, { size, next, fragment }: Header, isUdp: Local): I32 {
  const protocol = f.let('protocol', readBits(f, start, next?.by as Bits));
  isUdp.set(protocol.eq(protocolOf(udp)));
  const follows = isUdp.or(protocol.eq(protocolOf(tcp))).and(after.eq(start.add(size)));
  const isWhole = after.add(select(isUdp, i32(udp.size), tcp.size)).le(end);
  return f.let('isPlain', follows.and(isWhole).and(fragment ? differs(f, start, fragment.offset, 0).isZero() : 1));
}

/** Runs `edit`, which changes an address and returns the change, and mends the layer above. */
function readdress(ip: Position, header: Header, edit: () => I32, mend: Mend, total: Local): void {
  const { f } = ip;
  if (ip.known.usual) {
    const change = edit();
    ip.ifNext([TCP_OR_UDP], (above) => above.each(({ checksum }) => mend(above.start, checksum, change)));
    return;
  }
  const [packet, isUdp, noted] = [{ header, start: ip.start, end: ip.end }, f.let('isUdp', 0), f.let('noted', 0)];
  const plain = isPlain(ip, header, isUdp);
  f.if(plain.isZero(), () => noted.set(noteAddresses(f, packet)));
  const change = edit();
  const mendAs =
    ({ checksum }: Header) =>
    (): void =>
      mend(ip.after, checksum, change);
  f.if(
    plain,
    () => f.if(isUdp, mendAs(udp), mendAs(tcp)),
    () => total.increase(followAddresses(f, packet, noted)),
  );
}

/** Runs `edit`, which changes one word of a header with a CRC, and mends that. Returns the change in the CRC. */
function keepingCrc({ f, start, limit }: Position, crcAt: number, bits: Bits, edit: () => void): I32 {
  const word = (bits.offset >> 5) * 4;
  const old = f.let('old', load32(start, word));
  edit();
  const flipped = crcChange(f, old.xor(load32(start, word)), limit.sub(start).sub(word));
  return changeOf(f, start, { offset: crcAt * 8, width: 32 }, () =>
    f.store(4, start, crcAt, load32(start, crcAt).xor(flipped)),
  );
}

/** A change as a checksum sees it that starts this many bytes away. After an odd number, the bytes of each word swap. */
const seenFrom = (f: FunctionBuilder, change: I32, distance: I32): I32 => fold(f, change).shl(distance.and(1).shl(3));

/** Rewrites the last header of a path that was found, or branches to `absent` if that lacks the field. */
export function rewrite({ path, bitsOf, change }: Rewrite, absent: Label): void {
  const target = lastOf(path);
  const { f } = target;
  const tunnels = path.positions
    .flatMap((position) => [position.known.cover ?? [], position].flat())
    .slice(1, -1)
    .filter((below) => below.headers.some(({ checksum }) => checksum?.covers === 'payload'));

  target.each((header) => {
    const bits = bitsOf(header);
    const base = target.baseOf(bits, absent);
    if (!header.checksum && !header.crcAt && !isAddress(header, bits) && tunnels.length === 0) {
      change(base, header);
      return;
    }
    // A tunnel's checksum covers the inner checksums too, so their changes add up on the way out.
    const total = f.let('total', 0);
    const mend: Mend = (start, checksum, by) => {
      if (checksum && tunnels.length === 0) adjustChecksum(f, start, checksum, by);
      else if (checksum) total.increase(mendChecksum(f, start, checksum, by));
    };
    const edit = (): I32 => {
      const own = changeOf(f, base, bits, () => change(base, header));
      total.increase(own);
      mend(target.start, header.checksum, own);
      return own;
    };
    if (isAddress(header, bits)) readdress(target, header, edit, mend, total);
    else if (header.crcAt) total.increase(keepingCrc(target, header.crcAt, bits, edit));
    else edit();

    for (const tunnel of tunnels.toReversed()) {
      tunnel.each(({ checksum }) => {
        if (checksum?.covers !== 'payload') return;
        const distance = base.sub(tunnel.start);
        const mended = mendChecksum(f, tunnel.start, checksum, f.let('seen', seenFrom(f, total, distance)));
        total.increase(seenFrom(f, mended, distance));
      });
    }
  });
}
