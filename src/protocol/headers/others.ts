import { ANOTHER_LABEL, bits, defineHeader, integer } from '../header.js';

const bottom = integer(23, 1);

export const mpls = defineHeader({
  name: 'mpls',
  about: 'One label of an MPLS stack (RFC 3032)',
  size: 4,
  presets: [{ bits: bits(24, 8), value: 64 }],
  fields: { label: integer(0, 20), tc: integer(20, 3), s: bottom, ttl: integer(24, 8) },
  defaultMask: ['label'],
  selectedBy: { ethertype: [0x8847, 0x8848], udp: [6635], ip: [137], gpe: [5], ppp: [0x281], nibble: [ANOTHER_LABEL] },
  next: { space: 'nibble', by: { peek: 4, lastLabel: bottom }, skips: ['mpls'] },
});

export const ecpri = defineHeader({
  name: 'ecpri',
  about: 'eCPRI. It has no assigned UDP port: the usual 20771 is assumed',
  size: 8,
  presets: [{ bits: bits(0, 4), value: 1 }],
  fields: { type: integer(8, 8), pc_id: integer(32, 16), rtc_id: integer(32, 16), msr_id: integer(32, 8) },
  defaultMask: ['type'],
  selectedBy: { ethertype: [0xaefe], udp: [0x5123] },
});

export const ibBth = defineHeader({
  name: 'ib_bth',
  about: "RoCE v2: InfiniBand's base transport header",
  size: 12,
  fields: { opcode: integer(0, 8), pkey: integer(16, 16), dst_qp: integer(40, 24), psn: integer(72, 24) },
  defaultMask: ['opcode', 'dst_qp'],
  selectedBy: { udp: [4791] },
});
