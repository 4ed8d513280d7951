import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ACTIONS } from '../../src/flow/actions/index.js';
import { be32, ethernet, icmp, ipv4, ipv6, ipv6Extension, tcp, udp, vlan, vxlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import * as t from '../support/traffic.js';

const link = (payload) => ethernet({}, payload);
const v4 = (fields = {}, payload = tcp({})) => link(ipv4(fields, payload));
const v6 = (fields = {}, payload = udp({})) => link(ipv6(fields, payload));
const INNER = ipv4({}, tcp({}));
const OTHER = link(t.arp('10.0.0.1', '10.0.0.2'));
const PADDING = [1, 4, 0, 0, 0, 0];
const MAPPED = { src: '64:ff9b::a00:1', dst: '64:ff9b::a00:2' };
const optioned = (data) =>
  v4(
    {},
    udp(
      { dst: 6081 },
      t.geneve(
        1,
        [
          [1, 1, be32(5)],
          [2, 3, be32(data)],
        ],
        INNER,
      ),
    ),
  );
const tunnelled = (ttl) => v4({}, udp({ dst: 4789 }, vxlan(1, v4({ ttl }))));

/** A pattern, actions, a packet before and after them, and one that they leave alone. The builders sum checksums afresh. */
const EDITS = [
  [
    'ipv4',
    'set_mac_src mac_addr 02:00:00:00:00:07 / set_mac_dst mac_addr 02:00:00:00:00:08 / mac_swap',
    v4(),
    ethernet({ src: '02:00:00:00:00:08', dst: '02:00:00:00:00:07' }, INNER),
  ],
  [
    'ipv4',
    'set_ipv4_src ipv4_addr 1.2.3.4 / set_ipv4_dst ipv4_addr 5.6.7.8',
    v4(),
    v4({ src: '1.2.3.4', dst: '5.6.7.8' }),
  ],
  [
    'ipv6',
    'set_ipv6_src ipv6_addr ::7 / set_ipv6_dst ipv6_addr 8::',
    v6({}, t.icmp6(128, be32(1))),
    v6({ src: '::7', dst: '8::' }, t.icmp6(128, be32(1))),
  ],
  ['ipv4', 'set_ipv4_dscp dscp_value 46', v4({ tos: 1 }), v4({ tos: 0xb9 })],
  ['ipv6', 'set_ipv6_dscp dscp_value 46', v6({ tos: 1, flow: 0xfffff }), v6({ tos: 0xb9, flow: 0xfffff })],
  ['eth', 'set_ttl ttl_value 9 / dec_ttl / of_dec_nw_ttl', v6(), v6({ ttl: 7 })],
  ['tcp', 'set_tp_src port 7 / set_tp_dst port 8', v4(), v4({}, tcp({ src: 7, dst: 8 }))],
  ['tcp', 'inc_tcp_seq value 9 / dec_tcp_ack value 2', v4(), v4({}, tcp({ seq: 10, ack: -1 }))],
  ['tcp', 'dec_tcp_seq value 1 / inc_tcp_ack value 2', v4(), v4({}, tcp({ seq: 0, ack: 3 }))],
  [
    'ipv4',
    'of_push_vlan ethertype 0x88a8 / of_set_vlan_vid vlan_vid 7 / of_set_vlan_pcp vlan_pcp 5',
    link(vlan(1, INNER)),
    link(vlan(0xa007, vlan(1, INNER), 0x88a8)),
  ],
  ['eth', 'of_pop_vlan', link(vlan(1, vlan(2, INNER))), link(vlan(2, INNER))],
  [
    'ipv4',
    'of_push_mpls ethertype 0x8847 / modify_field op set dst_type mpls src_type value src_value 00007000 width 20',
    v4(),
    link(t.mpls([7], INNER)),
  ],
  ['eth', 'of_pop_mpls ethertype 0x0800', link(t.mpls([7], INNER)), v4()],
  ['eth', 'ipv6_ext_push index 0', v6(), v6({}, ipv6Extension(60, PADDING, udp({})))],
  [
    'eth',
    'ipv6_ext_remove index 0',
    v6({}, ipv6Extension(0, PADDING, ipv6Extension(60, PADDING, udp({})))),
    v6({}, ipv6Extension(0, PADDING, udp({}))),
  ],
  ['eth', 'nat64 type 1', v4({ tos: 8 }, icmp(8)), v6({ ...MAPPED, tos: 8 }, t.icmp6(128, [0, 1, 0, 1]))],
  ['eth', 'nat64 type 1', v4({}, udp({ checksum: false })), v6(MAPPED)],
  ['eth', 'nat64 type 0', v6(MAPPED, tcp({})), v4()],
  [
    'eth',
    'modify_field op sub dst_type ipv4_ttl dst_level 2 src_type value src_value 04 width 8',
    tunnelled(64),
    tunnelled(60),
    v4(),
  ],
  [
    'eth',
    'modify_field op add dst_type ipv6_dst src_type value src_value 00000000000000000000000000000001 width 128',
    v6({ dst: '::ffff:ffff:ffff' }),
    v6({ dst: '::1:0:0:0' }),
  ],
  [
    'eth',
    'modify_field op set dst_type ipv4_src dst_offset 24 src_type tcp_port_dst src_offset 8 width 8',
    v4(),
    v4({ src: '10.0.0.80' }),
    v4({}, udp({})),
  ],
  [
    'eth',
    'modify_field op set dst_type geneve_opt_data dst_type_id 3 dst_class 2 src_type value src_value 00000009 width 32',
    optioned(1),
    optioned(9),
  ],
];

test.for(EDITS)('%s: %s', ([pattern, actions, before, after, untouched = OTHER]) => {
  const rig = new Rig();
  rig.script(`set ipv6_ext_push 0 ipv6_ext type is 60 / end_set
    set ipv6_ext_remove 0 ipv6_ext type is 60 / end_set
    flow create 0 ingress pattern ${pattern} / end actions ${actions} / end`);
  expect(rig.send([before, untouched]).map(({ bytes }) => bytes)).toEqual([after, untouched]);
});

test('every action has a case here, or in the tests of its subject', () => {
  const words = EDITS.flatMap(([, actions]) => actions.split(' '));
  const others = [...ACTIONS.keys()].filter((name) => !words.includes(name));
  const tests = readdirSync('test', { recursive: true }).filter((name) =>
    /^(?!.*property|kernels|command\/saving).*\.test\.ts$/.test(name),
  );
  const text = tests.map((name) => readFileSync(`test/${name}`, 'utf8')).join('');
  expect(
    others.filter((name) => !new RegExp(`(actions?|/) '?${name}\\b|action: '${name}'|'${name}[ ']`).test(text)),
  ).toEqual([]);
});

test('NAT64 drops what it cannot translate', () => {
  const rig = new Rig();
  rig.script('flow create 0 ingress pattern end actions nat64 type 1 / end');
  expect(
    rig.send([v4({ fragment: 0x2000 }, icmp(8)), v4({}, icmp(3)), v4({}, t.ah(1, udp({}))), v4().subarray(0, -1)]),
  ).toEqual([]);
  expect(rig.drops).toEqual({ untranslatable: 4 });
});

const ways = (sent) => sent.map(({ port, queue, mark }) => `${port} ${queue} ${mark ?? '-'}`).sort();

test('each of several fates gets the packet as it is at that point', () => {
  const rig = new Rig({ ports: 4 });
  rig.script(
    'flow create 0 transfer pattern tcp / end actions port_id id 2 / mark id 5 / dec_ttl / port_id id 3 / flag / end',
  );
  const sent = rig.send([v4(), v6()]).sort((a, b) => a.port - b.port);
  expect(sent).toMatchObject([
    { port: 1, bytes: v6(), flagged: undefined },
    { port: 2, bytes: v4(), mark: undefined },
    { port: 3, bytes: v4({ ttl: 63 }), mark: 5, flagged: true },
  ]);
});

test('passthru lets later rules see the packet, and its own fate gets a copy', () => {
  const rig = new Rig();
  rig.script(`flow create 0 priority 1 ingress pattern ipv4 / end actions queue index 1 / passthru / end
    flow create 0 priority 2 ingress pattern tcp / end actions mark id 2 / queue index 2 / end
    flow create 0 priority 3 ingress pattern end actions drop / end`);
  expect(ways(rig.send([v4()]))).toEqual(['1 1 -', '1 2 2']);
  expect(ways(rig.send([v4({}, udp({}))]))).toEqual(['1 1 -']);
});

test('pf hands a packet to the ingress rules of its rule', () => {
  const rig = new Rig({ ports: 4 });
  rig.script(`flow create 2 transfer pattern tcp / end actions pf / end
    flow create 2 ingress pattern end actions mark id 2 / end`);
  expect(ways(rig.send([v4(), v6()]))).toEqual(['1 0 -', '3 0 2']);
});

test('sample copies one packet in its ratio, and edits only the copy', () => {
  const rig = new Rig();
  rig.script(`set sample_actions 0 mark id 9 / dec_ttl / queue index 1 / end
    flow create 0 ingress pattern tcp / end actions sample ratio 10 index 0 / end`);
  const sent = rig.send([...Array(1000).fill(v4()), ...Array(50).fill(v6())]);
  expect(sent.filter(({ queue }) => queue === 1)).toMatchObject(Array(100).fill({ mark: 9, bytes: v4({ ttl: 63 }) }));
  expect(sent.filter(({ bytes }) => bytes.equals(v4()))).toHaveLength(1000);
});

test('a quota blocks once it is spent, until it is topped up', () => {
  const rig = new Rig();
  rig.script(`flow indirect_action 0 create action_id 1 ingress action quota_create limit 92 mode l3 / end
    flow create 0 ingress pattern end actions indirect 1 / jump group 1 / end
    flow create 0 group 1 ingress pattern quota quota_state spec block quota_state mask block / end actions drop / end`);
  expect(rig.send(Array(3).fill(v4()))).toHaveLength(2);
  rig.script('flow indirect_action 0 update 1 action quota_update limit 92 update_op add / end');
  expect(rig.send(Array(3).fill(v4()))).toHaveLength(1);
});

test('conntrack follows a connection to its end, and flags what is outside its windows', () => {
  const rig = new Rig();
  const side = (end) =>
    `scale 0 fin 0 acked 1 unack_data 0 sent_end ${end} reply_end ${end + 8192} max_win 8192 max_ack 0`;
  rig.script(`set conntrack com peer 1 is_orig 1 enable 1 live 1 sack 0 cack 0 last_dir 0 liberal 0 state 1 max_ack_win 0 \\
      r_lim 0 last_win 0 last_seq 0 last_ack 0 last_end 0 last_index 0
    set conntrack orig ${side(1000)}
    set conntrack rply ${side(5000)}
    flow indirect_action 0 create action_id 0 ingress action conntrack / end
    flow create 0 ingress pattern tcp dst is 80 / end actions indirect 0 / jump group 1 / end
    set conntrack com peer 1 is_orig 0 enable 1 live 1 sack 0 cack 0 last_dir 0 liberal 0 state 1 max_ack_win 0 \\
      r_lim 0 last_win 0 last_seq 0 last_ack 0 last_end 0 last_index 0
    flow indirect_action 0 update 0 action conntrack_update dir / end
    flow create 0 ingress pattern tcp src is 80 / end actions indirect 0 / jump group 1 / end`);
  for (const flags of [3, 1, 4, 16])
    rig.script(`flow create 0 group 1 ingress pattern conntrack is ${flags} / end actions mark id ${flags} / end`);
  const ask = (seq, ack, flags, size = 0) => rig.pass(v4({}, tcp({ seq, ack, flags }, Array(size).fill(0)))).mark;
  const answer = (seq, ack, flags) => rig.pass(v4({}, tcp({ src: 80, dst: 1000, seq, ack, flags }, []))).mark;
  expect([ask(1000, 5000, 16, 100), answer(5000, 1100, 16)]).toEqual([1, 1]);
  expect([ask(20_000, 5000, 16, 100), answer(5000, 1101, 16), ask(1100, 5000, 3)]).toEqual([4, 4, 16]);
  expect([ask(1100, 5000, 17), answer(5000, 1101, 16), answer(5000, 1101, 17), ask(1101, 5001, 16)]).toEqual([
    3, 3, 3, 3,
  ]);
  expect(rig.script('flow indirect_action 0 query 0')).toMatch(/TIME_WAIT/);
});

test('an isolated port drops what no rule gives a queue', () => {
  const rig = new Rig();
  rig.script('flow isolate 0 true\nflow create 0 ingress pattern tcp / end actions queue index 1 / end');
  expect(ways(rig.send([v4(), v6()]))).toEqual(['1 1 -']);
  expect(rig.drops).toEqual({ isolated: 1 });
  rig.script('flow isolate 0 false');
  expect(rig.send([v6()])).toHaveLength(1);
  expect(rig.refusal('flow create 0 ingress pattern end actions send_to_kernel / end')).toContain('kernel=NAME');
});

test.for([
  ['count / dec_ttl / set_tp_src port 9', true],
  ['of_push_vlan ethertype 0x8100', true],
  ['modify_field op set dst_type ipv4_dscp src_type value src_value 0a width 6', true],
  ['modify_field op set dst_type start dst_offset 480 src_type value src_value 5a width 8', undefined],
  ['raw_decap / raw_encap', undefined],
])('after %s, whether a segment from a TAP port may be joined again is %s', ([actions, isSegment]) => {
  const rig = new Rig();
  rig.script(`set raw_decap eth / ipv4 / end_set
    set raw_encap eth / ipv6 proto is 6 / end_set
    flow create 0 ingress pattern eth / ipv4 / tcp / end actions ${actions} / end`);
  const bytes = ethernet({}, ipv4({}, tcp({}, Buffer.alloc(100))));
  expect(rig.pass({ bytes, isSegment: true }).isSegment).toBe(isSegment);
});

test('under full load each packet can still become sixteen', () => {
  const rig = new Rig();
  const fates = Array.from({ length: 16 }, (_, n) => `queue index ${n}`).join(' / ');
  rig.script(`flow create 0 ingress pattern eth / end actions ${fates} / end`);
  expect(rig.send(Array(256).fill(ethernet({}, ipv4({}, tcp({})))))).toHaveLength(4096);
});

test('an update can give passthru back to a rule, but not to one that never had it', () => {
  const rig = new Rig();
  rig.script(`flow create 0 ingress pattern ipv4 / end actions passthru / end
    flow create 0 ingress pattern ipv4 / end actions queue index 2 / end
    flow update 0 0 actions drop / end
    flow update 0 0 actions mark id 5 / passthru / end`);
  expect(rig.pass(ethernet({}, ipv4({}, tcp({}))))).toMatchObject({ mark: 5, queue: 2 });
  expect(rig.refusal('flow update 0 1 actions passthru / end')).toContain('created without passthru');
});
