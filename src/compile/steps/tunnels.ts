import type { Encapsulation, Restructuring } from '../../flow/shape.js';
import { get, put } from '../../memory/access.js';
import { Packet } from '../../memory/packet.js';
import { selectors } from '../../protocol/catalogue.js';
import type { Bits, Header } from '../../protocol/header.js';
import { BRIDGED_ETHERNET, eth } from '../../protocol/headers/ethernet.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import { ipv6 } from '../../protocol/headers/ipv6.js';
import { mpls } from '../../protocol/headers/others.js';
import { type I32, i32, load8, swap16 } from '../../wasm/expression.js';
import type { FunctionBuilder, Local } from '../../wasm/function.js';
import { adjustChecksum, pseudoHeaderSum, storeChecksum, sumBytes, sumWords } from '../checksums.js';
import { differs, readBits, store16BigEndian, writeBits } from '../fields.js';
import { ENTROPY, encapsulationHash } from '../flow-hash.js';
import type { PacketEditor } from '../packet-editor.js';

const PAYLOADS = [eth, ipv4, ipv6, mpls];
export const etherTypeOf = (header: Header): number => header.selectedBy.ethertype?.[0] ?? 0;

function announce(f: FunctionBuilder, header: Header, start: I32, type: I32): void {
  const by = header.next?.by as Bits;
  if (header.next?.space === 'ethertype') writeBits(f, start, by, type);
  else {
    for (const payload of PAYLOADS) {
      for (const number of selectors(header, payload).slice(0, 1))
        f.if(type.eq(etherTypeOf(payload)), () => writeBits(f, start, by, i32(number)));
    }
  }
}

export function encapsulate(editor: PacketEditor, { bytes, size, headers, entropy, announces }: Encapsulation): void {
  const { f, packet, firstType } = editor;
  const inner = f.let('inner', get(packet, Packet.length));
  const measured = headers.find(({ header }) => header.extent);
  if (measured)
    editor.abandonIf(inner.gt(0xffff - (size - measured.at - (measured.header.extent?.base ?? 0))), 'too-big');
  const hash =
    entropy && f.let('entropy', ENTROPY[entropy.field](encapsulationHash(f, editor.frame(), Boolean(firstType))));

  const start = editor.grow(i32(size));

  f.copy(start, 0, editor.data, bytes, size);
  if (hash && entropy.field === 'flowId') f.store(1, start, entropy.at, hash);
  else if (hash) store16BigEndian(f, start, entropy.at, hash);
  for (const [n, { header, at, checksummed }] of [...headers.entries()].reverse()) {
    const { extent, checksum } = header;
    const [own, below, announcing] = [start.add(at), headers[n - 1], announces && n === headers.length - 1];
    if (announcing) announce(f, header, own, firstType ?? i32(BRIDGED_ETHERNET));
    if (extent) store16BigEndian(f, start, at + extent.bits.offset / 8, inner.add(size - at - extent.base));
    if (!checksum || !checksummed) continue;
    if (checksum.covers === 'header' && !announcing) adjustChecksum(f, own, checksum, swap16(inner));
    else {
      f.store(2, own, checksum.at, 0);
      const pseudo =
        checksum.pseudoHeader && below
          ? pseudoHeaderSum(f, below.header, start.add(below.at), header, inner.add(size - at))
          : i32(0);
      const sum =
        checksum.covers === 'header' ? sumWords(own, 0, header.size) : sumBytes(f, own, start.add(size).add(inner));
      storeChecksum(f, own, checksum, pseudo.add(sum));
    }
  }
  editor.firstType = headers[0].header.name === eth.name ? undefined : i32(etherTypeOf(headers[0].header));
  editor.forgetHeaders();
}

/** Where no field says what follows, what does not look like IP is Ethernet. */
function guessType(f: FunctionBuilder, type: Local, at: I32, end: I32): void {
  type.set(BRIDGED_ETHERNET);
  f.if(at.lt(end), () => {
    for (const [version, ip] of [
      [4, ipv4],
      [6, ipv6],
    ] as const)
      f.if(load8(at).shr(4).eq(version), () => type.set(etherTypeOf(ip)));
  });
}

function readType(f: FunctionBuilder, type: Local, header: Header, start: I32): void {
  const by = header.next?.by;
  if (typeof by === 'number' && header.next?.space === 'ethertype') type.set(by);
  else if (typeof by !== 'object') return;
  else if ('peek' in by) {
    if (by.lastLabel) f.if(differs(f, start, by.lastLabel, 1), () => type.set(etherTypeOf(mpls)));
  } else if (header.next?.space === 'ethertype') type.set(readBits(f, start, by));
  else {
    for (const payload of PAYLOADS) {
      for (const number of selectors(header, payload))
        f.if(differs(f, start, by, number).isZero(), () => type.set(etherTypeOf(payload)));
    }
  }
}

export function decapsulate(
  editor: PacketEditor,
  { layers, otherwise }: Extract<Restructuring, { do: 'decapsulate' }>,
): void {
  const { f, packet } = editor;
  const leavesEthernet =
    !editor.firstType && layers[layers.length - 1].headers.every(({ next }) => next?.by === BRIDGED_ETHERNET);
  const type = leavesEthernet ? undefined : f.let('firstType', editor.firstType ?? i32(BRIDGED_ETHERNET));
  const cut = (start: I32, end: I32): void => {
    if (type) guessType(f, type, start, end);
    put(f, packet, Packet.length, end.sub(start));
    put(f, packet, Packet.data, start);
  };
  const {
    found,
    positions: [frame],
  } = editor.locate(layers);
  editor.within(layers, (last) => {
    cut(last.after, last.end);
    if (type) last.each((header) => readType(f, type, header, last.start));
  });
  if (otherwise)
    f.if(found.isZero().and(frame.start.add(otherwise).le(frame.end)), () =>
      cut(frame.start.add(otherwise), frame.end),
    );
  editor.firstType = type;
  editor.forgetHeaders();
}
