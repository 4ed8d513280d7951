/** Small changes to valid input, which get further into a parser than noise does. */

export const EDGES = [
  ...[
    '0',
    '1',
    '-1',
    '7',
    '8',
    '63',
    '64',
    '255',
    '256',
    '65535',
    '65536',
    '4294967295',
    '4294967296',
    '0x',
    '09',
    '1e9',
    '1.5',
  ],
  ...['9007199254740993', '18446744073709551616', '::', '1.2.3.4', 'fe80::1', 'ff:ff:ff:ff:ff:ff', 'ab'.repeat(300)],
  ...['/', 'end', '\\', '#', '{', '"', '$&', '__proto__', 'constructor', 'toString', '\u0000', '\ufffd', '\u00a0', ''],
];

export function mutateList(r, list, fresh) {
  const result = [...list];
  for (let left = 1 + r.below(3); left > 0; left--) {
    const at = r.below(result.length + 1);
    r.pick([
      () => result.splice(at, 1, fresh(result[at])),
      () => result.splice(at, 1, fresh(result[at])),
      () => result.splice(at, 1, fresh(result[at])),
      () => result.splice(at, 0, fresh()),
      () => result.splice(at, 1 + r.below(4)),
      () => result.splice(at, 0, ...result.slice(r.below(at + 1), at).slice(0, 200)),
      () => r.chance(0.3) && result.splice(at),
    ])();
  }
  return result;
}

export const mutateBytes = (r, bytes) =>
  Buffer.from(
    mutateList(r, bytes, (old = 0) =>
      r.pick([0, 1, 0x7f, 0x80, 0xff, old + 1, old - 1, old ^ (1 << r.below(8)), r.below(256)]),
    ),
  );

const VALUES = [
  null,
  true,
  0,
  1,
  -1,
  3,
  7,
  8,
  32,
  1023,
  2 ** 16,
  2 ** 31,
  2 ** 32,
  1e300,
  0.5,
  [],
  [[]],
  {},
  { toString: 1 },
];

/** Changes one place of a JSON value. */
export function mutateJson(r, value) {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : [];
  if (keys.length === 0 || r.chance(0.08)) {
    if (typeof value === 'string' && r.chance(0.5))
      return mutateList(r, value.split(' '), () => r.pick(EDGES)).join(' ');
    return typeof value === 'number' && r.chance(0.6)
      ? r.pick([value + 8, value * 2, r.below(80)])
      : r.pick([...VALUES, ...EDGES]);
  }
  const key = r.pick(keys);
  if (Array.isArray(value) && r.chance(0.2)) return mutateList(r, value, () => r.pick(value));
  return Object.assign(structuredClone(value), { [key]: r.chance(0.1) ? undefined : mutateJson(r, value[key]) });
}
