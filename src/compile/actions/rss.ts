import { type I32, i32, load8, load32 } from '../../codegen/expression.js';
import type { Label } from '../../codegen/function.js';
import type { Fate, HashChoice, HashFunction } from '../../flow/shape/steps.js';
import { get } from '../../memory/access.js';
import { RssRecord } from '../../memory/action-state.js';
import { FROM_APPLICATION, Packet } from '../../memory/packet.js';
import { isWholeBytes, readBits } from '../packet/fields.js';
import { isFragment } from '../packet/ip.js';
import { writeMetadata } from '../packet/metadata.js';
import type { PacketEditor } from './packet-editor.js';

const ROW = 256 * 4;

/** Takes the input a byte at a time. Toeplitz looks each up in the row of the key's table for its place. */
function hasher(
  editor: PacketEditor,
  kind: HashFunction,
  config: I32,
): { hash: I32; absorb(bytes: readonly I32[]): void } {
  const { f } = editor;
  const hash = f.let('hash', 0);
  const place = f.let('place', kind === 'simple_xor' ? i32(0) : get(config, RssRecord.table));
  const absorb = (bytes: readonly I32[]): void => {
    const terms = bytes.map((byte, n) =>
      kind === 'simple_xor' ? byte.shl(24).rotr(place.add(n * 8)) : load32(place.add(byte.shl(2)), n * ROW),
    );
    hash.set(terms.reduce((sum, term) => sum.xor(term), hash));
    place.increase(bytes.length * (kind === 'simple_xor' ? 8 : ROW));
  };
  return { hash, absorb };
}

function absorbChoice(
  editor: PacketEditor,
  { needs, lacks, fragment, inputs }: HashChoice,
  kind: HashFunction,
  absorb: (bytes: I32[]) => void,
  done: Label,
): void {
  const { f } = editor;
  editor.within(needs, (last, unfit) => {
    if (lacks) unfit.goIf(editor.locate(lacks).found);
    if (fragment !== undefined) unfit.goIf(isFragment(last).ne(Number(fragment)));
    for (const { layers, bits } of inputs) {
      editor.within(layers, (header, absent) => {
        const fields = bits.map((field) => {
          const [base, size] = [header.baseOf(field, absent), Math.ceil(field.width / 8)];
          const value = isWholeBytes(field) ? undefined : f.let('field', readBits(f, base, field));
          return Array.from(
            { length: size },
            (_, n) => value?.shr(8 * (size - 1 - n)).and(0xff) ?? load8(base, field.offset / 8 + n),
          );
        });
        const mixed =
          kind === 'symmetric_toeplitz' && fields.length === 2
            ? fields[0].map((byte, n) => byte.xor(fields[1][n]))
            : undefined;
        absorb(mixed ? [...mixed, ...mixed] : fields.flat());
      });
    }
    done.go();
  });
}

/** Gives the packet its hash, and returns its queue. */
export function chooseQueue(
  editor: PacketEditor,
  { config: slot, function: kind, choices, port }: Extract<Fate, { do: 'rss' }>,
): I32 {
  const { f, packet } = editor;
  const config = f.let('rss', editor.integer(slot));
  const { hash, absorb } = hasher(editor, kind, config);
  // The walks are shared, so all of them must be made before the first branch.
  for (const { needs, lacks = [], inputs } of choices)
    for (const layers of [needs, lacks, ...inputs.map((input) => input.layers)]) editor.locate(layers);
  f.block((done) => {
    for (const choice of choices) absorbChoice(editor, choice, kind, absorb, done);
  });
  if (port) absorb([i32(0), get(packet, Packet.source).and(FROM_APPLICATION - 1)]);
  writeMetadata(editor, { member: 'hash' }, hash);
  return load32(config.add(hash.rem(get(config, RssRecord.count)).shl(2)), RssRecord.queues.offset);
}
