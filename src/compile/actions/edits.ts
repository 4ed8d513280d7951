/** The steps that change fields where they are. */

import { type I32, i32, i64, load8, load16, load32 } from '../../codegen/expression.js';
import type { Place } from '../../flow/shape/place.js';
import type { Edit } from '../../flow/shape/steps.js';
import { ETHERNET, reaching } from '../../protocol/catalogue.js';
import { type Bits, endOf, type Header } from '../../protocol/header.js';
import { eth } from '../../protocol/headers/ethernet.js';
import { readBits, writeBits } from '../packet/fields.js';
import { readMetadata, writeMetadata } from '../packet/metadata.js';
import type { PacketEditor } from './packet-editor.js';

type Modify = Extract<Edit, { do: 'modify' }>;

/** Pieces of at most 32 bits, least significant first. */
function piecesOf({ offset, width }: Bits): Bits[] {
  return Array.from({ length: Math.ceil(width / 32) }, (_, n) => {
    const size = Math.min(32, width - n * 32);
    return { offset: offset + width - n * 32 - size, width: size };
  });
}

/** The source's pieces, and whether the packet has it. */
function readSource(editor: PacketEditor, { source, width }: Modify): { pieces: I32[]; present: I32 } {
  const { f } = editor;
  if (typeof source === 'number')
    return { pieces: piecesOf({ offset: 0, width }).map((_, n) => editor.integer(source + 4 * n)), present: i32(1) };
  if (source.in === 'metadata')
    return { pieces: [f.let('source', readMetadata(editor, source).shr(source.shift))], present: i32(1) };
  const [pieces, present] = [piecesOf(source.bits).map(() => f.let('source', 0)), f.let('present', 0)];
  const { found } = editor.locate(source.guard ?? []);
  editor.within(reaching(source.layers, endOf(source.bits)), (header, absent) => {
    const base = header.baseOf(source.bits, absent);
    for (const [n, bits] of piecesOf(source.bits).entries()) pieces[n].set(readBits(f, base, bits));
    present.set(found);
  });
  return { pieces, present };
}

export function writeMasked(
  editor: PacketEditor,
  place: Extract<Place, { in: 'metadata' }>,
  value: I32,
  mask: I32,
): void {
  writeMetadata(editor, place, editor.f.let('old', readMetadata(editor, place)).and(mask.not()).or(value.and(mask)));
}

function modify(editor: PacketEditor, step: Modify): void {
  const { f } = editor;
  const { op, target, width } = step;
  const { pieces, present } = readSource(editor, step);
  if (target.in === 'metadata') {
    f.if(present, () => {
      const value =
        op === 'set' ? pieces[0] : f.let('old', readMetadata(editor, target)).shr(target.shift)[op](pieces[0]);
      writeMasked(editor, target, value.shl(target.shift), i32((2 ** width - 1) * 2 ** target.shift));
    });
    return;
  }
  const { found } = editor.locate(target.guard ?? []);
  editor.edit(
    target.layers,
    () => target.bits,
    (base) =>
      f.if(present.and(found), () => {
        const carry = f.let('carry', i64(0));
        for (const [n, bits] of piecesOf(target.bits).entries()) {
          carry.set(
            op === 'set'
              ? pieces[n].wide()
              : readBits(f, base, bits).wide()[op](pieces[n].wide()).add(carry.shrSigned(32)),
          );
          writeBits(f, base, bits, carry.narrow());
        }
      }),
  );
  // Bits that are counted from the frame's start belong to no header, so nothing was mended.
  editor.forgetHeaders({ keepsChecksums: target.layers[0].headers[0].name === eth.name });
}

export function edit(editor: PacketEditor, step: Edit): void {
  const { f } = editor;
  switch (step.do) {
    case 'write':
      editor.edit(
        step.layers,
        () => step.bits,
        (header) => f.copy(header, step.bits.offset / 8, editor.data, step.value, step.bits.width / 8),
      );
      // A port can announce a tunnel.
      if (step.layers[step.layers.length - 1].headers.some(({ next }) => next?.space === 'udp') && step.bits.offset > 0)
        editor.forgetTunnels();
      break;
    case 'modify':
      modify(editor, step);
      break;
    case 'decrementTtl': {
      const ttlOf = ({ fields }: Header): Bits => (fields.ttl ?? fields.hop) as Bits;
      editor.edit(step.layers, ttlOf, (ip, header) => {
        const at = ttlOf(header).offset / 8;
        editor.abandonIf(load8(ip, at).le(1), 'ttl-expired');
        f.store(1, ip, at, load8(ip, at).sub(1));
      });
      break;
    }
    case 'swapMacs':
      editor.within([ETHERNET], ({ start }) => {
        const [high, low] = [f.let('high', load32(start)), f.let('low', load16(start, 4))];
        f.copy(start, 0, start, 6, 6);
        f.store(4, start, 6, high);
        f.store(2, start, 10, low);
      });
  }
}
