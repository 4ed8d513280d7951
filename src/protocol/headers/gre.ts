import { afterFlags, bits, defineHeader, definePart, inside, integer } from '../header.js';
import { BRIDGED_ETHERNET } from './ethernet.js';

const [C, K, S] = [integer(0, 1), integer(2, 1), integer(3, 1)];

export const gre = defineHeader({
  name: 'gre',
  about: 'GRE (RFC 2784 and 2890)',
  size: 4,
  length: { base: 4, terms: [{ bits: bits(0, 4), mask: 0b1011, as: 'ones', scale: 4 }] },
  fields: { c_rsvd0_ver: integer(0, 16), c_bit: C, k_bit: K, s_bit: S, protocol: integer(16, 16) },
  defaultMask: ['protocol'],
  selectedBy: { ip: [47] },
  next: { space: 'ethertype', by: bits(16, 16) },
  checksum: { at: 4, covers: 'payload', onlyIf: C },
  tunnel: true,
});

const keyPlace = afterFlags(4, [C], 4, K);

export const greKey = definePart({
  name: 'gre_key',
  about: 'The key of a GRE header',
  partOf: ['gre'],
  locator: keyPlace,
  fields: { value: inside(keyPlace, integer(0, 32)) },
  defaultMask: ['value'],
});

export const greOption = definePart({
  name: 'gre_option',
  about: 'The optional fields of a GRE header. A packet without one that is named does not match',
  partOf: ['gre'],
  fields: {
    checksum: inside(afterFlags(4, [], 4, C), integer(0, 16)),
    key: inside(keyPlace, integer(0, 32)),
    sequence: inside(afterFlags(4, [C, K], 4, S), integer(0, 32)),
  },
  defaultMask: ['key'],
});

export const nvgre = defineHeader({
  name: 'nvgre',
  about: 'NVGRE (RFC 7637)',
  size: 8,
  requires: [
    { bits: bits(0, 16), value: 0x2000 },
    { bits: bits(16, 16), value: BRIDGED_ETHERNET },
  ],
  fields: { tni: integer(32, 24), flow_id: integer(56, 8) },
  defaultMask: ['tni'],
  selectedBy: { ip: [47] },
  next: { space: 'ethertype', by: BRIDGED_ETHERNET },
  tunnel: true,
});
