/**
 * Each tunnel, as Weir's rules and as the kernel's configuration.
 *
 *   rules    wrap what port 0 receives, and unwrap what port 1 does
 *   device   what follows `ip link add tunnel type`
 *   setup    other commands of `ip`, and `undo` those that take them back
 *   route    the right host's route to the left one, by default through the device
 *   finish   anything else, once the device exists
 *   carries  the families that go inside, by default both
 *   since    the first version of Linux that understands it
 */
import { addPdpContext } from './gtp.js';
import { KERNEL_END, LEFT, RIGHT, WEIR_END } from './site.js';

export const FAMILIES = ['ipv4', 'ipv6'];
const ETHERTYPES = { ipv4: '0x0800', ipv6: '0x86dd' };

const wrap = (pattern, actions) => `flow create 0 ingress pattern ${pattern} / end actions ${actions} / end`;
const unwrap = (pattern, actions) => `flow create 1 ingress pattern ${pattern} / end actions ${actions} / end`;
const lines = (...parts) => parts.flat().join('\n');

/** The outer addresses, in the words of `set vxlan` and its like, of `set raw_encap`, and of `ip link`. */
const MACS = `eth-src ${WEIR_END.mac} eth-dst ${KERNEL_END.mac}`;
const ETH = `eth src is ${WEIR_END.mac} dst is ${KERNEL_END.mac}`;
const addresses = (over) => `ip-src ${WEIR_END[over]} ip-dst ${KERNEL_END[over]}`;
const outer = (over) => `${ETH} / ${over} src is ${WEIR_END[over]} dst is ${KERNEL_END[over]}`;
const ends = (over) => `local ${KERNEL_END[over]} remote ${WEIR_END[over]}`;

const TO_LEFT = `set raw_encap 1 eth src is ${RIGHT.mac} dst is ${LEFT.mac} / end_set`;

/** Rules for a tunnel of Ethernet frames. Weir adds `headers`, and removes `theirs` from what matches `pattern`. */
const frames = (over, headers, theirs, pattern = theirs) =>
  lines(
    `set raw_encap 0 ${outer(over)} / ${headers} / end_set`,
    `set raw_decap 0 eth / ${over} / ${theirs} / end_set`,
    wrap('eth', 'raw_encap index 0'),
    unwrap(`eth / ${over} / ${pattern}`, 'raw_decap index 0'),
  );

/** The same for a tunnel of IP packets. Weir is left to say which family is inside. */
const packets = (over, headers = '', theirs = '') =>
  lines(
    `set raw_encap 0 ${outer(over)} / ${headers && `${headers} /`} end_set`,
    `set raw_decap 0 eth / ${over} / ${theirs && `${theirs} /`} end_set`,
    'set l2_decap',
    TO_LEFT,
    FAMILIES.flatMap((family) => [
      wrap(`eth / ${family}`, 'l2_decap / raw_encap index 0'),
      unwrap(`eth / ${over} / ${theirs && `${theirs} /`} ${family}`, 'raw_decap index 0 / raw_encap index 1'),
    ]),
  );

const vxlan = (buffer) => lines(buffer, wrap('eth', 'vxlan_encap'), unwrap('udp / vxlan vni is 42', 'vxlan_decap'));

/** Weir sends label 100, which the kernel ends, and takes 200. */
const labelsOver = (kind, over, carrier, ports = '') => ({
  route: 'encap mpls 200 dev tunnel',
  finish: ({ right }) => right.set('mpls/conf/tunnel/input=1'),
  rules: lines(
    `set ${kind}_encap ip-version ${over} label 100 ${ports} ${addresses(over)} ${MACS}`,
    `set ${kind}_decap ip-version ${over}`,
    'set l2_decap',
    FAMILIES.flatMap((family) => [
      `set l2_encap ip-version ${family} eth-src ${RIGHT.mac} eth-dst ${LEFT.mac}`,
      wrap(`eth / ${family}`, `l2_decap / ${kind}_encap`),
      unwrap(`eth / ${over} / ${carrier} / mpls label is 200 / ${family}`, `${kind}_decap / l2_encap`),
    ]),
  ),
});

const l2tp = (over) => ({
  setup: [
    `l2tp add tunnel tunnel_id 1 peer_tunnel_id 1 encap ip ${ends(over)}`,
    'l2tp add session name tunnel tunnel_id 1 session_id 42 peer_session_id 43 l2spec_type none',
    `link set tunnel address ${RIGHT.mac} up`,
  ],
  undo: ['l2tp del session tunnel_id 1 session_id 42', 'l2tp del tunnel tunnel_id 1'],
  rules: frames(over, 'l2tpv3oip session_id is 42', 'l2tpv3oip', 'l2tpv3oip session_id is 43'),
});

const gtp = (headers) => ({
  device: 'gtp role ggsn',
  carries: ['ipv4'],
  finish: ({ lab }) =>
    addPdpContext(lab, 'right', 'tunnel', { peer: WEIR_END.ipv4, phone: LEFT.ipv4, incoming: 42, outgoing: 43 }),
  rules: packets('ipv4', `udp src is 2152 dst is 2152 / ${headers}`, 'udp / gtpu teid is 43'),
});

const tags = (...stack) =>
  lines(
    wrap(
      'eth',
      stack.map(([type, id]) => `of_push_vlan ethertype ${type} / of_set_vlan_vid vlan_vid ${id}`).join(' / '),
    ),
    unwrap(
      `eth / ${stack
        .map(([, id]) => `vlan vid is ${id}`)
        .reverse()
        .join(' / ')}`,
      stack.map(() => 'of_pop_vlan').join(' / '),
    ),
  );

const overEither = (name, tunnel) => Object.fromEntries(FAMILIES.map((over) => [`${name} over ${over}`, tunnel(over)]));
const six = (over) => (over === 'ipv6' ? 'ip6' : '');
/** Over IPv6 the kernel's GRE copies the ECN field outwards only with the rest of the traffic class. */
const greDevice = (kind, over) => `${six(over)}${kind} ${ends(over)}${over === 'ipv6' ? ' tclass inherit' : ''}`;
const NO_ARP = FAMILIES.map((family) => `neighbour add ${LEFT[family]} lladdr ${LEFT.mac} dev tunnel`);
const TO_WEIR = `via inet6 ${WEIR_END.ipv6} dev eth0`;

export const TUNNELS = {
  ...overEither('VXLAN', (over) => ({
    device: `vxlan id 42 ${ends(over)} dstport 4789 udpcsum`,
    rules: vxlan(`set vxlan ip-version ${over} vni 42 udp-src 0 udp-dst 4789 ${addresses(over)} ${MACS}`),
  })),
  'VXLAN in a VLAN, with no UDP checksum': {
    device: `vxlan id 42 ${ends('tagged')} dstport 4789 noudpcsum`,
    rules: vxlan(
      `set vxlan-with-vlan ip-version ipv4 vni 42 udp-src 0 udp-dst 4789 ${addresses('tagged')} vlan-tci 5 ${MACS}`,
    ),
  },
  'VXLAN-GPE': {
    device: 'vxlan gpe external dstport 4790',
    route: `encap ip id 42 dst ${WEIR_END.ipv4} csum dev tunnel`,
    rules: packets('ipv4', 'udp dst is 4790 / vxlan-gpe vni is 42', 'udp / vxlan-gpe vni is 42'),
  },
  ...overEither('GENEVE', (over) => ({
    device: `geneve id 42 remote ${WEIR_END[over]}`,
    rules: frames(over, 'udp dst is 6081 / geneve vni is 42', 'udp / geneve vni is 42'),
  })),
  'GENEVE with options': {
    device: 'geneve external',
    setup: NO_ARP,
    route: `encap ip id 42 dst ${WEIR_END.ipv4} csum geneve_opts 258:7:0102030405060708 dev tunnel`,
    rules: frames(
      'ipv4',
      'udp dst is 6081 / geneve vni is 42 / geneve-opt class is 258 type is 7 data is 01020304',
      'udp / geneve',
      'udp / geneve vni is 42 / geneve-opt class is 258 type is 7',
    ),
  },
  ...overEither('GRE', (over) => ({ device: greDevice('gre', over), rules: packets(over, 'gre', 'gre') })),
  'GRE with a checksum, a key and sequence numbers': {
    device: `gre ${ends('ipv4')} csum key 42 oseq`,
    rules: packets('ipv4', 'gre c_bit is 1 / gre_key value is 42', 'gre'),
  },
  ...overEither('gretap', (over) => ({
    device: `${greDevice('gretap', over)} csum`,
    rules: frames(over, 'gre c_bit is 1', 'gre'),
  })),
  // The key's last byte is the flow's hash, so the device that receives has to take any key.
  NVGRE: {
    device: `gretap ${ends('ipv4')} okey ${42 << 8}`,
    setup: [`link add any up address ${RIGHT.mac} type gretap external`, ...NO_ARP],
    undo: ['link delete any'],
    rules: lines(
      `set nvgre ip-version ipv4 tni 42 ${addresses('ipv4')} ${MACS}`,
      wrap('eth', 'nvgre_encap'),
      unwrap('nvgre tni is 42', 'nvgre_decap'),
    ),
  },
  'NVGRE with a fixed flow id': {
    device: `${greDevice('gretap', 'ipv6')} key ${(42 << 8) + 7}`,
    rules: frames('ipv6', 'nvgre tni is 42 flow_id is 7', 'nvgre', 'nvgre tni is 42 flow_id is 7'),
  },
  'ERSPAN type I': {
    device: `erspan ${ends('ipv4')} erspan_ver 0`,
    rules: frames('ipv4', 'gre protocol is 0x88be', 'gre', 'gre protocol is 0x88be'),
  },
  // Weir has no item for ERSPAN's own header. ESP's stands in for its 8 bytes, and UDP and VXLAN for those and GRE's.
  'ERSPAN type II': {
    device: `erspan ${ends('ipv4')} erspan_ver 1 erspan 7 key 42 oseq`,
    rules: lines(
      `set raw_encap 0 ${outer('ipv4')} / gre s_bit is 1 protocol is 0x88be / end_set`,
      'set raw_encap 1 esp spi is 0x1000002a seq is 7 / end_set',
      'set raw_decap 0 eth / ipv4 / udp / vxlan / end_set',
      wrap('eth', 'raw_encap index 1 / raw_encap index 0'),
      unwrap('eth / ipv4 / gre protocol is 0x88be', 'raw_decap index 0'),
    ),
  },
  'GTP-U': gtp('gtp teid is 42'),
  'GTP-U with a PDU session container': { ...gtp('gtp teid is 42 / gtp_psc pdu_t is 1 qfi is 9'), since: '6.10' },
  MPLS: {
    route: `encap mpls 200 ${TO_WEIR}`,
    rules: lines(
      FAMILIES.flatMap((family) => [
        wrap(
          `eth / ${family}`,
          'of_push_mpls ethertype 0x8847 / modify_field op set dst_type mpls src_type value src_value 00064000 width 20',
        ),
        unwrap(
          `eth / mpls label is 200 / ${family}`,
          `of_pop_mpls ethertype ${ETHERTYPES[family]} / set_mac_dst mac_addr ${LEFT.mac}`,
        ),
      ]),
    ),
  },
  ...overEither('MPLS over GRE', (over) => ({
    device: `${six(over)}gre ${ends(over)}`,
    ...labelsOver('mplsogre', over, 'gre'),
  })),
  'MPLS over UDP': {
    device: `ipip ${ends('ipv4')} mode mplsip encap fou encap-sport auto encap-dport 6635 encap-csum`,
    ...labelsOver('mplsoudp', 'ipv4', 'udp', 'udp-src 0 udp-dst 6635'),
    setup: ['fou add port 6635 ipproto 137'],
    undo: ['fou del port 6635'],
  },
  'IP in ipv4': { device: `sit ${ends('ipv4')} mode any`, rules: packets('ipv4') },
  'IP in ipv6': { device: `ip6tnl ${ends('ipv6')} mode any`, rules: packets('ipv6') },
  ...overEither('L2TPv3', l2tp),
  'SRv6, with the packet in an outer header': {
    setup: [
      'route replace fd98::4 encap seg6local action End.DX4 nh4 0.0.0.0 dev eth0',
      'route replace fd98::6 encap seg6local action End.DT6 table local dev eth0',
    ],
    route: `encap seg6 mode encap segs ${WEIR_END.ipv6} dev eth0`,
    rules: lines(
      'set raw_decap 0 eth / ipv6 / ipv6_routing_ext / end_set',
      'set l2_decap',
      TO_LEFT,
      FAMILIES.flatMap((family) => [
        `set raw_encap 0 ${ETH} / ipv6 src is ${WEIR_END.ipv6} dst is fd98::${family.at(-1)} / end_set`,
        wrap(`eth / ${family}`, 'l2_decap / raw_encap index 0'),
        unwrap(`eth / ipv6 / ipv6_routing_ext ext_type is 4 / ${family}`, 'raw_decap index 0 / raw_encap index 1'),
      ]),
    ),
  },
  '802.1Q': {
    setup: ['link add tunnel up link eth0 type vlan id 42'],
    undo: ['link delete tunnel'],
    rules: tags(['0x8100', 42]),
  },
  '802.1Q in 802.1ad': {
    setup: [
      'link add service up link eth0 type vlan protocol 802.1ad id 7',
      'link add tunnel up link service type vlan id 42',
    ],
    undo: ['link delete service'],
    rules: tags(['0x8100', 42], ['0x88a8', 7]),
  },
};
