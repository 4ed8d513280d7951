/** The mobile core's protocols: 3GPP TS 29.281, 29.274 and 29.244. */
import { afterFlags, bits, defineHeader, definePart, inside, integer } from '../header.js';

const G_PDU = 255;
export const PDU_SESSION_CONTAINER = 0x85;

const fields = { v_pt_rsv_flags: integer(0, 8), msg_type: integer(8, 8), teid: integer(32, 32) };

const userPlane = {
  size: 8,
  length: { base: 8, terms: [{ bits: bits(5, 3), as: 'any', scale: 4 }] },
  tail: 'gtp',
  extent: { bits: bits(16, 16), base: 8 },
  presets: [
    { bits: bits(0, 4), value: 3 },
    { bits: fields.msg_type, value: G_PDU },
  ],
  fields,
  defaultMask: ['teid'],
  next: {
    space: 'nibble',
    by: { peek: 4 },
    when: { bits: fields.msg_type, value: G_PDU },
    links: { ipv4: [4], ipv6: [6] },
  },
  tunnel: true,
} as const;

export const gtp = defineHeader({
  ...userPlane,
  name: 'gtp',
  about: 'GTP, on either of its ports',
  selectedBy: { udp: [2152, 2123] },
});
export const gtpu = defineHeader({ ...userPlane, name: 'gtpu', about: 'GTP-U', selectedBy: { udp: [2152] } });
export const gtpc = defineHeader({
  name: 'gtpc',
  about: 'GTP-C',
  size: 8,
  fields,
  defaultMask: ['teid'],
  selectedBy: { udp: [2123] },
});

const container = { find: 'gtpExtension', type: PDU_SESSION_CONTAINER } as const;

export const gtpPsc = definePart({
  name: 'gtp_psc',
  about: 'The PDU session container of a GTP header (3GPP TS 38.415)',
  partOf: ['gtp', 'gtpu'],
  locator: container,
  fields: { pdu_t: inside(container, integer(8, 4)), qfi: inside(container, integer(18, 6)) },
  defaultMask: ['qfi'],
});

export const pfcp = defineHeader({
  name: 'pfcp',
  about: 'PFCP',
  size: 8,
  length: { base: 8, terms: [{ bits: bits(7, 1), scale: 8 }] },
  fields: { s_field: integer(7, 1), seid: inside(afterFlags(4, [], 0, bits(7, 1)), integer(0, 64)) },
  defaultMask: ['s_field', 'seid'],
  selectedBy: { udp: [8805] },
});
