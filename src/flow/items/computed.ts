/** The items that work something out from the whole packet. */

import { allOnes } from '../../protocol/values.js';
import { FIELD_IDS, placeOf, readSelection } from '../headers/field-ids.js';
import type { Scope } from '../scope.js';
import type { Comparison, Computation, ComputedField } from '../shape/match.js';
import type { Place } from '../shape/place.js';
import { defineItem, type GivenItem, type Match, oneOf, type Resolved, setting } from './definition.js';

const COMPARISONS: Comparison[] = ['eq', 'ne', 'lt', 'le', 'gt', 'ge'];
const FIELD_ID = oneOf(...FIELD_IDS);

const computed = (width: number, computation: Computation): ComputedField => ({
  format: 'integer',
  width,
  computed: computation,
});

function operand(item: GivenItem, side: 'a' | 'b', width: number, scope: Scope): Place {
  const read = (name: string): number => item.setting(`${side}_${name}`) ?? 0;
  return placeOf(FIELD_IDS[read('type')], readSelection(read, width), scope);
}

/** A comparison with a value is a range, so that the value is data. */
function compare(item: GivenItem, scope: Scope): Resolved {
  const op = COMPARISONS[item.setting('op') ?? 0];
  const width = Math.min(item.setting('width') || 32, item.isTemplate ? 32 : Number.POSITIVE_INFINITY);
  if (width > 32) item.fail('item_spec', 'width', 'is at most 32');
  const a = operand(item, 'a', width, scope);
  const isValue = ['value', 'pointer'].includes(FIELD_IDS[item.setting('b_type') ?? 0]);
  const value = BigInt(item.setting('b_value') ?? item.setting('b_ptr') ?? 0);
  const all = allOnes(width);
  if (isValue && !item.isTemplate && value > all) item.fail('item_spec', 'b_value', `does not fit ${width} bits`);
  const [low, high] = {
    eq: [value, value],
    ne: [1n, 0n],
    lt: [0n, value - 1n],
    le: [0n, value],
    gt: [value + 1n, all],
    ge: [value, all],
  }[op];

  const given = (names: RegExp): object =>
    Object.fromEntries(
      Object.keys(item.fields).flatMap((name) =>
        names.test(name) && item.setting(name) ? [[name, item.setting(name)]] : [],
      ),
    );
  if (!isValue || op === 'ne' || (low > high && !item.isTemplate)) {
    const field = computed(1, {
      of: 'comparison',
      op,
      a,
      b: isValue ? Number(value) : operand(item, 'b', width, scope),
      width,
    });
    return {
      fields: { holds: field },
      values: { holds: 1 },
      variant: JSON.stringify(field),
      settings: { ...given(/^(op|[ab]_)/), width },
    };
  }
  const field = computed(width, { of: 'place', place: a });
  const values = { value: item.isTemplate ? { mask: all, last: all } : { spec: low, last: high, mask: all } };
  return { fields: { value: field }, values, variant: JSON.stringify(field), settings: { ...given(/^a_/), width } };
}

function describeComparison({ value, ...settings }: { value?: Match<number> }): object {
  if (value === undefined) return settings;
  const [op, b_value] =
    typeof value === 'number' ? ['eq', value] : value.spec ? ['ge', value.spec] : ['le', value.last];
  return { ...settings, op, b_type: 'value', b_value };
}

export const COMPUTED_ITEMS = [
  defineItem({
    name: 'ptype',
    about: "DPDK's packet type, with `RTE_PTYPE_L3_IPV4` and `RTE_PTYPE_L3_IPV6` whether or not there are options",
    fields: { packet_type: computed(32, { of: 'ptype' }) },
    defaultMask: ['packet_type'],
  }),
  defineItem({
    name: 'integrity',
    about:
      'Bits of `value`, from the lowest: packet, L2, L3, L4, CRC, IPv4 checksum, L4 checksum and L3 length are right',
    fields: { level: setting(8), value: setting(8) },
    resolve(item) {
      const [level, { spec = 0n, mask = 0xffn }] = [item.parts('level').spec ?? 0n, item.parts('value')];
      if (level > 4n) item.fail('item_spec', 'level', 'is at most 4');
      const field = computed(8, { of: 'integrity', level: Number(level) });
      return {
        fields: { value: field },
        values: item.fields.value === undefined ? {} : { value: { spec, mask } },
        variant: `${level}`,
        settings: { level: Number(level) || undefined },
      };
    },
  }),
  defineItem({
    name: 'compare',
    about: 'Compares up to 32 bits of a field with those of another, or with the number `b_value`',
    fields: {
      op: oneOf(...COMPARISONS),
      ...{
        a_type: FIELD_ID,
        a_level: setting(8),
        a_tag_index: setting(8),
        a_type_id: setting(8),
        a_class: setting(16),
        a_offset: setting(32),
      },
      ...{
        b_type: FIELD_ID,
        b_level: setting(8),
        b_tag_index: setting(8),
        b_type_id: setting(8),
        b_class: setting(16),
        b_offset: setting(32),
      },
      ...{ b_value: setting(32), b_ptr: setting(32), width: setting(32) },
    },
    resolve: compare,
    describe: describeComparison,
  }),
] as const;
