import { bits, defineHeader, definePart, inside, integer } from '../header.js';

export const geneve = defineHeader({
  name: 'geneve',
  about: 'GENEVE (RFC 8926)',
  size: 8,
  length: { base: 8, terms: [{ bits: bits(2, 6), scale: 4 }] },
  fields: { optlen: integer(2, 6), protocol: integer(16, 16), vni: integer(32, 24) },
  defaultMask: ['vni'],
  selectedBy: { udp: [6081] },
  next: { space: 'ethertype', by: bits(16, 16), skips: ['eth', 'vlan'] },
  tunnel: true,
});

const option = { find: 'geneveOption' } as const;

export const geneveOption = definePart({
  name: 'geneve-opt',
  about: 'The first GENEVE option of that class and type. `length` is in 4-byte words, and `data` is hexadecimal',
  partOf: ['geneve'],
  locator: option,
  fields: {
    class: inside(option, integer(0, 16)),
    type: inside(option, integer(16, 8)),
    length: inside(option, integer(27, 5)),
  },
  defaultMask: ['type'],
});
