/** A property that needs no oracle: what tshark finds sound going in, it finds sound coming out. */
import { expect, test } from 'vitest';
import { ACTIONS } from '../../src/flow/actions/index.js';
import { soundFrame } from '../oracle/random-packets.js';
import { needs } from '../support/needs.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';
import { verdicts } from '../support/tshark.js';

const SEEDS = Array.from({ length: Math.ceil(Number(process.env.WEIR_SEEDS ?? 16) / 16) }, (_, n) => n + 1);

const MACS = 'eth-src 02:00:00:00:00:01 eth-dst 02:00:00:00:00:02';
const ETH = 'eth src is 02:00:00:00:00:01 dst is 02:00:00:00:00:02';
const [V4, V6] = ['ip-src 192.0.2.1 ip-dst 192.0.2.2', 'ip-src 2001:db8::7 ip-dst 2001:db8::8'];
const BUFFERS = `set vxlan ip-version ipv6 vni 7 udp-src 0 udp-dst 4789 ${V6} ${MACS}
  set nvgre ip-version ipv4 tni 7 ${V4} ${MACS}
  set mplsogre_encap ip-version ipv4 label 99 ${V4} ${MACS}
  set mplsoudp_encap ip-version ipv6 label 99 udp-src 0 udp-dst 6635 ${V6} ${MACS}
  set mplsogre_decap ip-version ipv4
  set mplsoudp_decap ip-version ipv4
  set l2_decap
  set l2_encap ip-version ipv4 ${MACS}
  set raw_encap 0 ${ETH} / end_set
  set raw_encap 1 ${ETH} / ipv4 / udp dst is 2152 / gtp teid is 7 / gtp_psc qfi is 9 / end_set
  set raw_encap 2 ${ETH} / ipv6 / gre c_bit is 1 / end_set
  set raw_encap 3 ${ETH} / ipv6 / udp dst is 6081 / geneve vni is 7 / end_set
  set raw_encap 4 ${ETH} / ipv4 proto is 0 / end_set
  set raw_decap 0 eth / ipv4 / udp / gtp / end_set
  set raw_decap 1 eth / ipv4 / gre / end_set
  set raw_decap 2 eth / ipv6 / end_set
  set raw_decap 3 eth / ipv6 / udp / geneve / end_set
  set raw_decap 4 eth / pppoes / end_set
  set ipv6_ext_push 0 ipv6_ext type is 60 / end_set
  set ipv6_ext_remove 0 ipv6_ext type is 43 / end_set
  set ipv6_ext_remove 1 ipv6_ext type is 60 / end_set`;

const hex = (r, size) => Buffer.from(r.bytes(size)).toString('hex');
const modify = (r, field, width, level) =>
  `modify_field op ${r.pick(['set', 'add', 'sub'])} dst_type ${field} dst_level ${level} src_type value src_value ${hex(r, Math.ceil(width / 8))} width ${width}`;

// biome-ignore format: a table
const FIELDS = { mac_src: 48, ipv4_src: 32, ipv4_dst: 32, ipv4_ttl: 8, ipv6_src: 128, ipv6_dst: 128, ipv6_flow_label: 20, tcp_port_src: 8, tcp_seq_num: 32 };

/** Patterns and actions. Each pattern takes only the packets for which its actions make sense. */
function changes(r) {
  const [four, six] = [() => `198.51.${r.below(256)}.${r.below(256)}`, () => `2001:db8::${hex(r, 2)}:${hex(r, 2)}`];
  const port = () => 40_000 + r.below(1000);
  return [
    ['ipv4', `set_ipv4_src ipv4_addr ${four()}`],
    ['ipv4', `set_ipv4_dst ipv4_addr ${four()} / set_ipv4_dscp dscp_value 9 / set_ttl ttl_value 9`],
    ['ipv6', `set_ipv6_src ipv6_addr ${six()} / of_dec_nw_ttl`],
    ['ipv6', `set_ipv6_dst ipv6_addr ${six()} / set_ipv6_dscp dscp_value 9`],
    ['mpls / ipv4', `set_ipv4_dst ipv4_addr ${four()} / dec_ttl`],
    ['udp / l2tpv2 / ppp / ipv4', `set_ipv4_src ipv4_addr ${four()}`],
    ['any num is 3 / any num is 0 / ipv4', `set_ipv4_src ipv4_addr ${four()}`],
    ['tcp', `set_tp_src port ${port()} / inc_tcp_seq value 7 / dec_tcp_ack value 70000`],
    ['tcp', `set_tp_dst port ${port()} / dec_tcp_seq value 7 / inc_tcp_ack value 70000`],
    ['udp', `set_tp_src port ${port()}`],
    ['sctp', `set_tp_src port ${port()} / set_tp_dst port ${port()}`],
    ...Object.entries(FIELDS).flatMap(([field, width]) =>
      [1, 2].map((level) => ['eth', modify(r, field, width, level)]),
    ),
    ['eth', 'set_mac_src mac_addr 02:00:00:00:00:07 / set_mac_dst mac_addr 02:00:00:00:00:08 / mac_swap'],
    ['eth', 'of_push_vlan ethertype 0x8100 / of_set_vlan_vid vlan_vid 7 / of_set_vlan_pcp vlan_pcp 5'],
    ['eth', 'of_pop_vlan'],
    ['ipv4', 'of_push_mpls ethertype 0x8847'],
    ['mpls s is 0', 'of_pop_mpls ethertype 0x8847'],
    ['ipv6', 'ipv6_ext_push index 0'],
    ['ipv6', 'ipv6_ext_remove index 0'],
    ['ipv6', 'ipv6_ext_remove index 1'],
    ['ipv6', 'nat64 type 0'],
    ['ipv4', 'nat64 type 1'],
    ['eth', 'vxlan_encap'],
    ['eth', 'nvgre_encap'],
    ['eth', 'raw_encap index 3'],
    ['ipv4', 'l2_decap / l2_encap'],
    ['ipv4', 'l2_decap / mplsogre_encap'],
    ['ipv6', 'l2_decap / mplsoudp_encap'],
    ...[1, 2, 4].flatMap((index) => ['ipv4', 'ipv6'].map((ip) => [ip, `l2_decap / raw_encap index ${index}`])),
    ['vxlan', 'vxlan_decap'],
    ['nvgre', 'nvgre_decap'],
    ['gre / mpls', 'mplsogre_decap / raw_encap index 0'],
    ['udp / mpls', 'mplsoudp_decap / raw_encap index 0'],
    ['ipv4 / udp / gtpu', 'raw_decap index 0 / raw_encap index 0'],
    ['ipv4 / gre', 'raw_decap index 1'],
    ['ipv4 / gre', 'raw_decap index 1 / raw_encap index 2'],
    ['ipv6 / ipv4', 'raw_decap index 2 / raw_encap index 0'],
    ['ipv6 / udp / geneve', 'raw_decap index 3 / raw_encap index 0'],
    ['pppoes', 'raw_decap index 4 / raw_encap index 0'],
  ];
}

test.for(SEEDS)('checksums and lengths that are right stay right through every change: seed %i', (seed, context) => {
  needs(context, 'tshark');
  const [r, rig] = [seeded(seed), new Rig()];
  const made = r.times(1500, () => soundFrame(r));
  const before = verdicts(made);
  const frames = made.filter((_, n) => before[n].faults.length === 0);
  expect(frames.length).toBeGreaterThan(made.length / 2);

  rig.script(BUFFERS);
  const unchanged = new Set(frames.map((frame) => frame.toString('latin1')));
  const results = changes(r).flatMap(([pattern, actions]) => {
    rig.script(`flow flush 0\nflow create 0 ingress pattern ${pattern} / end actions ${actions} / end`);
    const changed = rig.send(frames).filter(({ bytes }) => !unchanged.has(bytes.toString('latin1')));
    expect(changed.length, actions).toBeGreaterThan(0);
    return changed.slice(0, 250).map(({ bytes }) => ({ actions, bytes }));
  });
  const after = verdicts(results.map(({ bytes }) => bytes));
  const faults = results.flatMap(({ actions, bytes }, n) =>
    after[n].faults.length > 0 ? `${actions}: ${after[n].faults} in ${bytes.toString('hex')}` : [],
  );
  expect(faults.slice(0, 10)).toEqual([]);
  expect(after.filter(({ right }) => right > 1).length).toBeGreaterThan(results.length / 2);
});

test('those changes have every action that changes a packet', () => {
  const words = changes(seeded(1)).flatMap(([, actions]) => actions.split(' '));
  const changing = [...ACTIONS.keys()].filter((name) =>
    /^(set_(?!tag|meta)|of_|[di][en]c_|ipv6_|mac_|nat|modify)|cap$/.test(name),
  );
  expect(changing.filter((name) => !words.includes(name))).toEqual([]);
});
