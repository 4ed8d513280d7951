/** Commands that make, change and destroy every kind of thing. Many of them are refused, which changes nothing. */

const FLEX = JSON.stringify({
  next_header: { field_mode: 'FIELD_MODE_FIXED', field_base: 64 },
  sample_data: [{ field_mode: 'FIELD_MODE_FIXED', field_size: 32, field_base: 0 }],
  input_link: [{ item: 'udp dst is 53' }],
});
const PEER = 'scale 7 fin 0 acked 1 unack_data 0 sent_end 1 reply_end 9 max_win 9 max_ack 1';

export function randomCommand(r, ports = 2) {
  const [port, id] = [r.chance(0.75) ? 0 : r.below(ports), () => r.below(3)];
  const direction = () => r.pick(['ingress', 'ingress', 'transfer', 'egress']);
  const address = () => `10.0.0.${r.below(4)}`;
  const pattern = () =>
    r.pick([
      '',
      'eth /',
      `ipv4 dst is ${address()} /`,
      'ipv4 / udp /',
      `flex item is ${id()} pattern is ${id()} /`,
      `udp dst is ${53 + id()} /`,
    ]);
  const action = () =>
    r.pick([
      ...['count', 'count', 'drop', 'dec_ttl', 'vxlan_encap', `raw_encap index ${id()}`, `mark id ${id()}`],
      ...[
        `jump group ${id()}`,
        `queue index ${id()}`,
        `meter mtr_id ${id()}`,
        `indirect ${id()}`,
        `age timeout 9${id()}`,
      ],
      ...[
        `sample ratio 1 index ${id()}`,
        `jump_to_table_index table ${id()} index ${id()}`,
        `set_ttl ttl_value 1${id()}`,
      ],
    ]);
  const actions = () => `${r.times(1 + r.below(2), action).join(' / ')} / end`;
  const shared = () =>
    r.pick([
      'count',
      `mark id ${id()}`,
      'age timeout 50',
      'conntrack',
      'quota_create limit 5 mode packet',
      `meter mtr_id ${id()}`,
    ]);
  const [node, inner] = [() => r.pick([0, 1, 2, 100, 101]), () => 100 + r.below(2)];
  const create = () =>
    `flow create ${port} ${direction()} group ${r.below(2)} priority ${r.below(2)} pattern ${pattern()} end actions ${actions()}`;
  const enqueue = () =>
    `flow queue ${port} create 0 template_table ${id()} ${r.pick(['', `rule_index ${id()}`])} postpone ${r.pick(['no', 'yes'])} pattern ipv4 dst is ${address()} / end actions mark id ${id()} / count / end`;
  const kinds = [
    ...Array(12).fill(create),
    ...Array(4).fill(enqueue),
    () => `flow destroy ${port} rule ${r.below(8)}`,
    () => `flow update ${port} ${r.below(8)} actions ${actions()}`,
    () => `flow group ${port} group_id ${id()} ${direction()} set_miss_actions ${r.pick(['end', actions()])}`,
    () =>
      `set vxlan ip-version ipv4 vni ${id()} udp-src 0 udp-dst 4789 ip-src ${address()} ip-dst 1.1.1.1 eth-src 2:0:0:0:0:1 eth-dst 2:0:0:0:0:2`,
    () => `set raw_encap ${id()} eth dst is 02:00:00:00:00:0${id()} / ipv4 / gre / end_set`,
    () =>
      `set sample_actions ${id()} ${r.pick(['vxlan_encap', `raw_encap index ${id()}`])} / queue index ${id()} / end`,
    () => `set flex_pattern ${id()} is 0000000${id()}`,
    () => `set conntrack ${r.pick(['orig', 'rply'])} ${PEER}`,
    () => `unset ${r.pick(['vxlan', `raw_encap ${id()}`])}`,
    () => `flow flex_item ${r.pick([`create ${port} ${id()} ${FLEX}`, `destroy ${port} ${id()}`])}`,
    () => `flow tunnel ${r.pick([`create ${port} type ${r.pick(['vxlan', 'gre'])}`, `destroy ${port} id ${id()}`])}`,
    () => `flow isolate ${port} ${Number(r.chance(0.2))}`,
    () =>
      `port config ${port} ${r.pick(['rss udp', 'rss none', 'rss-hash-algo simple_xor', 'rss-hash-key tcp 0102030405'])}`,
    () => `port ${r.pick(['start', 'start', 'stop'])} ${port}`,
    () => `flow configure ${port} queues_number ${1 + id()} queues_size ${2 + id()} flags ${r.below(2)}`,
    () => `flow pattern_template ${port} create template ipv4 dst mask 255.255.255.255 / end`,
    () => `flow actions_template ${port} create template mark / count / end mask mark / count / end`,
    () =>
      `flow template_table ${port} create ingress group ${id()} resizable rules_number 4 ${r.pick(['', 'insertion_type index'])} pattern_template 0 actions_template 0`,
    () => `flow template_table ${port} resize table_resize_id ${id()} table_resize_rules_num ${4 + id()}`,
    () => `flow queue ${port} update 0 rule ${r.below(8)} pattern end actions mark id 7${id()} / count / end`,
    () => `flow push ${port} queue 0\nflow pull ${port} queue 0`,
    () => `flow indirect_action ${port} create ${r.pick(['', `action_id ${id()}`])} ingress action ${shared()} / end`,
    () =>
      `flow indirect_action ${port} update ${id()} action ${r.pick([shared(), `age_update timeout 6${id()}`, 'conntrack_update dir', 'quota_update limit 2 update_op add'])} / end`,
    () => `flow indirect_action ${port} destroy action_id ${id()}`,
    () => `add port meter profile srtcm_rfc2697 ${port} ${id()} 0 ${id()} 1 1`,
    () => `add port meter policy ${port} ${id()} g_actions end y_actions ${actions()} r_actions drop / end`,
    () => `create port meter ${port} ${id()} ${id()} ${id()} yes 0xff 1 g 0`,
    () => `${r.pick(['del', 'disable'])} port meter ${port} ${id()}`,
    () => `set port meter profile ${port} ${id()} ${id()}`,
    () => `set port meter vlan table ${port} ${id()} inner_vlan ${'y '.repeat(16)}`,
    () => `add port tm node shaper profile 1 ${id()} 0 0 ${1000 + id()} 100 -4 0`,
    () => `add port tm node wred profile 1 ${id()} g 100 900 1 2 y 1 800 2 2 r 1 700 3 2`,
    () => `add port tm node shared shaper 1 ${id()} ${id()}`,
    () =>
      `add port tm nonleaf node ${r.pick(['', 'pktmode'])} 1 ${inner()} ${r.pick([-1, inner()])} 0 1 -1 ${id() - 1} 1 0 0`,
    () =>
      `add port tm leaf node 1 ${id()} ${inner()} ${id()} ${1 + id()} -1 -1 ${id()} ${id()} 0xf ${r.pick(['0', '1 0'])}`,
    () =>
      r.pick([
        `del port tm node 1 ${node()}`,
        `set port tm node depth 1 ${id()} 7`,
        `suspend port tm node 1 ${node()}`,
      ]),
    () => `set port tm node parent 1 ${node()} ${inner()} ${id()} 2`,
    () => 'port tm hierarchy commit 1 no',
    () => `set port tm mark ip_dscp 1 ${r.below(2)} 1 0`,
  ];
  return r.pick(kinds)();
}
