import {
  allOnes,
  getBits,
  parseHex,
  readBytes,
  setBits,
  toHex,
  ValueError,
  writeBytes,
} from '../../protocol/values.js';
import { FIELD_IDS, type FieldId, placeOf, readSelection, type Selection, widthOf } from '../headers/field-ids.js';
import { type ArgumentsOf, defineAction, HEX, optional, uint, word } from './definition.js';

const MAX_WIDTH = 128;
const [BYTE, WORD] = [optional(uint(8)), optional(uint(32))];

const parameters = {
  op: word(['set', 'add', 'sub']),
  ...{
    dst_type: word(FIELD_IDS),
    dst_level: BYTE,
    dst_tag_index: BYTE,
    dst_type_id: optional(uint(16)),
    dst_class: optional(uint(16)),
    dst_offset: WORD,
  },
  ...{
    src_type: word(FIELD_IDS),
    src_level: BYTE,
    src_tag_index: BYTE,
    src_type_id: optional(uint(16)),
    src_class: optional(uint(16)),
    src_offset: WORD,
  },
  ...{ src_value: optional(HEX), src_ptr: optional(HEX), width: uint(32) },
} as const;

type ModifyField = ArgumentsOf<typeof parameters>;

const selectionOf = (action: ModifyField, side: 'src' | 'dst'): Selection =>
  readSelection((name) => action[`${side}_${name}`] ?? 0, action.width);

const isImmediate = (id: FieldId): boolean => id === 'value' || id === 'pointer';

/** An immediate value is laid out like the whole destination field, and is read at the destination's offset. */
function layoutOfImmediate(action: ModifyField): { offset: number; padding: number; size: number } {
  const [id, selection] = [action.dst_type, selectionOf(action, 'dst')];
  // Raw bytes have no field to be laid out like, so their value starts with the first byte that is written.
  const offset =
    id === 'start' || id === 'flex_item' || id === 'geneve_opt_data' ? selection.offset % 8 : selection.offset;
  const padding = -widthOf(id, selection) & 7;
  return { offset, padding, size: Math.ceil((padding + offset + action.width) / 8) };
}

function immediate(action: ModifyField, inPacket: boolean): Uint8Array {
  const [{ width }, { offset, padding, size }] = [action, layoutOfImmediate(action)];
  const given = parseHex(action.src_value?.length ? action.src_value : (action.src_ptr ?? ''));
  const bytes = Buffer.concat([given], Math.max(4, size));
  const value = inPacket
    ? getBits(bytes, { offset: padding + offset, width })
    : (readBytes(bytes.reverse(), 0, 4) >> BigInt(offset)) & allOnes(width);
  return new Uint8Array(BigUint64Array.of(value, value >> 64n).buffer, 0, 4 * Math.ceil(width / 32));
}

function describe({ pieces, inPacket, ...action }: ModifyField & { pieces?: Buffer; inPacket: boolean }): ModifyField {
  if (!pieces) return action;
  const [value, { offset, padding, size }] = [readBytes(pieces.reverse(), 0, pieces.length), layoutOfImmediate(action)];
  const bytes = Buffer.alloc(inPacket ? size : Math.max(4, size));
  if (inPacket) setBits(bytes, { offset: padding + offset, width: action.width }, value);
  else writeBytes(bytes, 0, 4, value << BigInt(offset));
  return { ...action, src_value: toHex(inPacket ? bytes : bytes.reverse()) };
}

export const MODIFY_FIELD = defineAction({
  name: 'modify_field',
  about: 'Sets, adds to or subtracts from `width` bits of a field, with those of another or with a value',
  parameters,
  variant(action, scope) {
    const flex = (side: 'src' | 'dst'): string | false =>
      action[`${side}_type`] === 'flex_item' && scope.flexItem(action[`${side}_type_id`] ?? 0).header.name;
    const hasValue = Boolean(action.src_value?.length || action.src_ptr?.length);
    if (hasValue && !isImmediate(action.src_type))
      throw new ValueError(`has a value, but its src_type is ${action.src_type}`);
    return JSON.stringify([
      action.op,
      action.dst_type,
      selectionOf(action, 'dst'),
      action.src_type,
      selectionOf(action, 'src'),
      flex('dst'),
      flex('src'),
    ]);
  },
  plan(p, action) {
    const { op, dst_type, src_type, width, src_offset = 0, dst_offset = 0 } = action;
    if (width < 1 || width > MAX_WIDTH) p.refuse(`takes a width from 1 to ${MAX_WIDTH}`);
    if (dst_type === 'random') p.refuse('cannot change the random value');
    if (isImmediate(src_type) && src_offset !== 0 && src_offset !== dst_offset)
      p.refuse("reads a value at the destination's offset, so it takes no other src_offset");
    const place = (side: 'src' | 'dst') => {
      const id = action[`${side}_type`];

      return placeOf(id, selectionOf(action, side), p.scope, (names) => p.known(names));
    };
    const target = place('dst');
    const source = isImmediate(src_type)
      ? p.custom('pieces', 4 * Math.ceil(width / 32), (each) => immediate(each, target.in === 'packet'))
      : place('src');
    const selecting = Object.entries(action).filter(
      ([name, value]) => value && /_(level|tag_index|type_id|class|offset)$/.test(name),
    );
    p.settings({
      op,
      dst_type,
      src_type,
      width,
      ...Object.fromEntries(selecting.sort()),
      inPacket: target.in === 'packet',
    });
    p.step({ do: 'modify', op, target, source, width });
  },
  describe,
});
