import type { Encapsulation } from '../../flow/shape.js';
import { get, put } from '../../memory/access.js';
import { Packet } from '../../memory/packet.js';
import type { Layer } from '../../protocol/catalogue.js';
import { swap16 } from '../../wasm/expression.js';
import { adjustChecksum, pseudoHeaderSum, storeChecksum, sumBytes } from '../checksums.js';
import { store16BigEndian } from '../fields.js';
import { encapsulationHash } from '../flow-hash.js';
import type { PacketEditor } from '../packet-editor.js';

/** RFC 7348, section 5, recommends the dynamic ports. */
const FIRST_ENTROPY_PORT = 49152;
const ENTROPY_PORTS = 16384;

export function encapsulate(editor: PacketEditor, { bytes, size, headers, entropyAt }: Encapsulation): void {
  const { f, packet } = editor;
  const inner = f.let('inner', get(packet, Packet.length));
  const start = f.let('start', get(packet, Packet.data).sub(size));
  const measured = headers.find(({ header }) => header.extent);
  if (measured)
    editor.abandonIf(inner.gt(0xffff - (size - measured.at - (measured.header.extent?.base ?? 0))), 'too-big');
  editor.abandonIf(start.lt(get(packet, Packet.buffer)), 'no-headroom');

  f.copy(start, 0, editor.data, bytes, size);
  if (entropyAt !== undefined) {
    store16BigEndian(
      f,
      start,
      entropyAt,
      encapsulationHash(f, packet)
        .and(ENTROPY_PORTS - 1)
        .or(FIRST_ENTROPY_PORT),
    );
  }
  for (const [n, { header, at }] of [...headers.entries()].reverse()) {
    const { extent, checksum } = header;
    const below = headers[n - 1];
    if (extent) store16BigEndian(f, start, at + extent.bits.offset / 8, inner.add(size - at - extent.base));
    if (checksum?.covers === 'header') adjustChecksum(f, start.add(at), checksum, swap16(inner));
    // Over IPv4, which has a checksum of its own, UDP goes without one (RFC 7348, section 5).
    if (checksum?.pseudoHeader && !below.header.checksum) {
      const pseudo = pseudoHeaderSum(f, below.header, start.add(below.at), header, inner.add(size - at));
      storeChecksum(f, start.add(at), checksum, pseudo.add(sumBytes(f, start.add(at), start.add(size).add(inner))));
    }
  }
  put(f, packet, Packet.data, start);
  put(f, packet, Packet.length, inner.add(size));
  editor.forgetHeaders();
}

export function decapsulate(editor: PacketEditor, layers: readonly Layer[]): void {
  editor.within(layers, ({ after, end }) => {
    put(editor.f, editor.packet, Packet.data, after);
    put(editor.f, editor.packet, Packet.length, end.sub(after));
  });
  editor.forgetHeaders();
}
