/** PPP, and what carries it. */
import { afterFlags, bits, defineHeader, definePart, inside, integer } from '../header.js';

const pppoe = {
  requires: [{ bits: bits(0, 8), value: 0x11 }],
  extent: { bits: bits(32, 16), base: 6 },
  fields: { seid: integer(16, 16) },
  defaultMask: ['seid'],
};

export const pppoeSession = defineHeader({
  ...pppoe,
  name: 'pppoes',
  about: 'PPPoE session (RFC 2516), with the PPP protocol number',
  size: 8,
  selectedBy: { ethertype: [0x8864] },
  next: { space: 'ppp', by: bits(48, 16) },
});

export const pppoeDiscovery = defineHeader({
  ...pppoe,
  name: 'pppoed',
  about: 'PPPoE discovery',
  size: 6,
  selectedBy: { ethertype: [0x8863] },
});

export const pppoeProtocol = definePart({
  name: 'pppoe_proto_id',
  about: 'The PPP protocol of a PPPoE session',
  partOf: ['pppoes'],
  fields: { proto_id: integer(48, 16) },
  defaultMask: ['proto_id'],
});

export const ppp = defineHeader({
  name: 'ppp',
  about: 'PPP in L2TP, with its address and control bytes (RFC 1662)',
  size: 4,
  presets: [{ bits: bits(0, 16), value: 0xff03 }],
  fields: { addr: integer(0, 8), ctrl: integer(8, 8), proto_id: integer(16, 16) },
  defaultMask: ['addr', 'ctrl', 'proto_id'],
  selectedBy: { l2tp: [0] },
  next: { space: 'ppp', by: bits(16, 16) },
});

const [T, L, S, O] = [bits(0, 1), bits(1, 1), bits(4, 1), bits(6, 1)];
const ids = afterFlags(2, [L], 2);
const sequence = afterFlags(6, [L], 2, S);

export const l2tpv2 = defineHeader({
  name: 'l2tpv2',
  about: 'L2TP version 2 (RFC 2661)',
  size: 6,
  length: {
    base: 6,
    terms: [
      { bits: L, scale: 2 },
      { bits: S, scale: 4 },
      { bits: O, scale: 2 },
    ],
  },
  tail: 'l2tp',
  requires: [{ bits: bits(12, 4), value: 2 }],
  fields: {
    type: integer(0, 8),
    length: inside(afterFlags(2, [], 0, L), integer(0, 16)),
    tunnel_id: inside(ids, integer(0, 16)),
    session_id: inside(ids, integer(16, 16)),
    ns: inside(sequence, integer(0, 16)),
    nr: inside(sequence, integer(16, 16)),
    offset_size: inside(afterFlags(6, [L, S, S], 2, O), integer(0, 16)),
  },
  defaultMask: ['type'],
  selectedBy: { udp: [1701] },
  next: { space: 'l2tp', by: 0, when: { bits: T, value: 0 } },
  tunnel: true,
});

export const l2tpv3 = defineHeader({
  name: 'l2tpv3oip',
  about: 'L2TP version 3 over IP (RFC 3931)',
  size: 4,
  fields: { session_id: integer(0, 32) },
  defaultMask: ['session_id'],
  selectedBy: { ip: [115] },
});
