/** ICMPv6 (RFC 4443) and neighbour discovery (RFC 4861). */
import { ANY_NUMBER, bits, defineHeader, integer, ipv6Address, macAddress } from '../header.js';

const common = { selectedBy: { ip: [58] }, checksum: { at: 2, covers: 'payload', pseudoHeader: true } } as const;
const ofType = (value: number) => ({ ...common, kindOf: 'icmp6', requires: [{ bits: bits(0, 8), value }] });

const echo = { size: 8, fields: { ident: integer(32, 16), seq: integer(48, 16) }, defaultMask: ['ident', 'seq'] };

const next = { space: 'option', by: { peek: 8 }, skips: ['icmp6_nd_opt'] } as const;
const discovery = { size: 24, fields: { target_addr: ipv6Address(64) }, defaultMask: ['target_addr'], next };
const option = { size: 8, length: { base: 0, terms: [{ bits: bits(8, 8), scale: 8 }] }, next };

export const ICMP6_HEADERS = [
  defineHeader({
    ...common,
    name: 'icmp6',
    about: 'ICMPv6',
    size: 4,
    fields: { type: integer(0, 8), code: integer(8, 8) },
    defaultMask: ['type', 'code'],
  }),
  defineHeader({ ...echo, ...ofType(128), name: 'icmp6_echo_request', about: 'ICMPv6 echo request' }),
  defineHeader({ ...echo, ...ofType(129), name: 'icmp6_echo_reply', about: 'ICMPv6 echo reply' }),
  defineHeader({ ...discovery, ...ofType(135), name: 'icmp6_nd_ns', about: 'Neighbour solicitation' }),
  defineHeader({ ...discovery, ...ofType(136), name: 'icmp6_nd_na', about: 'Neighbour advertisement' }),
  defineHeader({
    ...option,
    name: 'icmp6_nd_opt',
    about: 'The next neighbour discovery option',
    fields: { type: integer(0, 8) },
    defaultMask: ['type'],
    selectedBy: { option: [ANY_NUMBER] },
  }),
  defineHeader({
    ...option,
    name: 'icmp6_nd_opt_sla_eth',
    about: 'Source link-layer address option',
    fields: { sla: macAddress(16) },
    defaultMask: ['sla'],
    selectedBy: { option: [1] },
  }),
  defineHeader({
    ...option,
    name: 'icmp6_nd_opt_tla_eth',
    about: 'Target link-layer address option',
    fields: { tla: macAddress(16) },
    defaultMask: ['tla'],
    selectedBy: { option: [2] },
  }),
] as const;
