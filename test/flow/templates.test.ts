import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { ethernet, ipv4, ipv6, tcp, udp, vlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';

const datagram = (dst, ip = {}) => ethernet({}, ipv4(ip, udp({ dst })));
const queues = (rig, ...packets) => rig.send(packets).map(({ queue }) => queue);
const byPort = (dst) => `eth / ipv4 / udp dst spec ${dst} /`;

/** Table 5 of port 0. By default it matches the UDP destination port, and each rule chooses a queue. */
function withTable({
  pattern = 'template eth / ipv4 / udp dst mask 0xffff',
  actions = 'queue / end mask queue',
  table = 'rules_number 4',
} = {}) {
  const rig = new Rig();
  rig.script(`flow configure 0 queues_number 2 queues_size 8
    flow pattern_template 0 create pattern_template_id 3 ${pattern} / end
    flow actions_template 0 create actions_template_id 4 template ${actions} / end
    flow template_table 0 create table_id 5 ingress ${table} pattern_template 3 actions_template 4`);
  const line = (items, action, before = '') =>
    `flow queue 0 create 0 template_table 5 ${before} pattern_template 0 actions_template 0 postpone no pattern ${items} end actions ${action} / end`;
  const add = (...parts) => rig.script(`${line(...parts)}\nflow pull 0 queue 0`).includes('0 failed');
  return { rig, add, line };
}

test("a table's life, in testpmd's words", () => {
  const rig = new Rig();
  const create = (dst) =>
    `flow queue 0 create 1 template_table 0 pattern_template 0 actions_template 0 postpone yes pattern ${byPort(dst)} end actions count / queue index 2 / end`;
  expect(
    rig
      .script(`flow configure 0 queues_number 2 queues_size 64 counters_number 100
      flow pattern_template 0 create ingress template eth / ipv4 / udp dst mask 0xffff / end
      flow actions_template 0 create ingress actions_template_id 7 template count / queue / end mask count / queue / end
      flow template_table 0 create ingress priority 3 rules_number 8 pattern_template 0 actions_template 7
      ${create(1)}
      ${create(1)}
      flow list 0
      flow pull 0 queue 1
      flow push 0 queue 1
      flow pull 0 queue 1
      flow list 0`)
      .split('\n'),
  ).toEqual([
    'Configure flows on port 0: number of queues 2 with 64 elements',
    'Pattern template #0 created',
    'Actions template #7 created',
    'Template table #0 created',
    'Flow rule #0 creation enqueued',
    'Flow rule #1 creation enqueued',
    'Queue #1 pulled 0 operations (0 failed, 0 succeeded)',
    'Queue #1 operations pushed',
    'Queue #1 pulled 2 operations (1 failed, 1 succeeded)',
    'ID\tGroup\tPrio\tAttr\tRule',
    '0\t0\t3\ti--\tETH IPV4 UDP => COUNT QUEUE',
  ]);
  expect(queues(rig, datagram(1), datagram(2))).toEqual([2, 0]);
  rig.script(
    'flow queue 0 update 0 rule 0 actions_template 0 postpone no pattern end actions count / queue index 9 / end',
  );
  expect([...queues(rig, datagram(1)), rig.hits(0)]).toEqual([9, 1]);

  expect(rig.refusal('flow pattern_template 0 destroy pattern_template 0')).toContain('in use by table 0');
  expect(rig.refusal('flow template_table 0 destroy table 0')).toContain('in use by 1 rule');
  expect(rig.refusal('flow pattern_template 0 create pattern_template_id 0 template end')).toContain(
    'already has pattern template 0',
  );
  expect(
    rig.refusal('flow template_table 0 create egress rules_number 1 pattern_template 0 actions_template 7'),
  ).toContain('is for ingress');
  expect(rig.refusal('flow push 0 queue 2')).toContain('there is no flow queue 2');
  expect(rig.script('flow info 0')).toMatch(/^Flow engine resources on port 0:\nNumber of queues: 256\n/);
  expect(
    rig.script(`flow queue 0 destroy 0 postpone no rule 0
      flow template_table 0 destroy table 0
      flow actions_template 0 destroy actions_template 7
      flow pattern_template 0 destroy pattern_template 0`),
  ).toBe(
    'Flow rule #0 destruction enqueued\nTemplate table #0 destroyed\nActions template #7 destroyed\nPattern template #0 destroyed',
  );
  expect(rig.refusal(create(1))).toContain('port 0 has no table 0');
});

describe('a pattern template', () => {
  test('gives the mask, and the rule only the value', () => {
    const { rig, add, line } = withTable({ pattern: 'template ipv4 dst mask 255.255.0.0' });
    expect([
      add('ipv4 dst is 10.1.2.3 src is 9.9.9.9 /', 'queue index 1'),
      add('ipv4 dst spec 10.1.9.9 /', 'queue index 2'),
    ]).toEqual([true, false]);
    expect(queues(rig, datagram(1, { dst: '10.1.200.1' }), datagram(1, { dst: '10.2.2.3' }))).toEqual([1, 0]);
    expect(rig.refusal(line('ipv6 /', 'queue'))).toContain("must have its template's items: ipv4");
    expect(rig.refusal(line('ipv4 dst spec 1.0.0.0 dst last 2.0.0.0 /', 'queue'))).toContain(
      'only if the pattern template gives it a last',
    );
    expect(rig.refusal(line('ipv4 /', 'drop'))).toContain('those of their template: queue');
  });

  test('with a last allows ranges', () => {
    const { rig, add } = withTable({ pattern: 'template udp dst mask 0xffff dst last 0xffff' });
    add('udp dst spec 10 dst last 20 /', 'queue index 1');
    expect(queues(rig, ...[9, 10, 20, 21].map((dst) => datagram(dst)))).toEqual([0, 1, 1, 0]);
  });

  test.for([
    ['no', [1, 0, 0, 0]],
    ['yes', [1, 1, 1, 0]],
  ])('with relaxed %s', ([relaxed, expected]) => {
    const { rig, add } = withTable({ pattern: `relaxed ${relaxed} template eth / vlan / ipv4 / udp dst mask 0xffff` });
    add('eth / vlan / ipv4 / udp dst is 7 /', 'queue index 1');
    const packets = [
      vlan(1, ipv4({}, udp({ dst: 7 }))),
      ipv4({}, udp({ dst: 7 })),
      ipv6({}, udp({ dst: 7 })),
      ipv4({}, tcp({ dst: 7 })),
    ];
    expect(queues(rig, ...packets.map((packet) => ethernet({}, packet)))).toEqual(expected);
  });
});

test("an action template's masked fields are constants", () => {
  const { rig, add } = withTable({
    actions: 'mark id 7 / queue index 3 / end mask mark id 0xffffffff / queue index 0',
  });
  add(byPort(1), 'mark id 1 / queue index 2');
  expect(rig.pass(datagram(1))).toMatchObject({ mark: 7, queue: 2 });
});

test('a full table or queue changes nothing, and a table can grow', () => {
  const { rig, add, line } = withTable({ table: 'resizable rules_number 2' });
  expect([1, 2, 3].map((dst) => add(byPort(dst), `queue index ${dst}`))).toEqual([true, true, false]);
  expect(queues(rig, datagram(1), datagram(2), datagram(3))).toEqual([1, 2, 0]);
  rig.script('flow template_table 0 resize table_resize_id 5 table_resize_rules_num 500');
  expect(rig.refusal('flow template_table 0 resize table_resize_id 5 table_resize_rules_num 600')).toContain(
    'complete that first',
  );
  expect(
    rig.script(
      'flow queue 0 update_resized 0 rule 0\nflow pull 0 queue 0\nflow template_table 0 resize_complete table 5',
    ),
  ).toContain('1 succeeded');
  rig.script([3, 4, 5, 6, 7, 8, 9, 10].map((dst) => line(byPort(dst), 'queue index 3')).join('\n'));
  expect(rig.refusal(line(byPort(11), 'queue index 3'))).toContain('flow queue 0 is full');
  expect(queues(rig, datagram(1), datagram(10), datagram(11))).toEqual([1, 3, 0]);
  expect(rig.flow.list(0).map(({ id }) => id)).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
});

test('a table has several templates, and ranks with plain rules by priority and age', () => {
  const rig = new Rig();
  const { flow, templates } = rig.weir;
  flow.configure(0, { queues: 1, queueSize: 8 });
  const table = templates.createTable(0, {
    ingress: true,
    priority: 1,
    capacity: 8,
    patternTemplates: [[{ item: 'udp', dst: 1 }], [{ item: 'ipv4', src: 1 }]].map((pattern) =>
      templates.createPattern(0, { pattern }),
    ),
    actionTemplates: [[{ action: 'queue' }], [{ action: 'queue', index: 9 }]].map((actions) =>
      templates.createActions(0, { actions }),
    ),
  });
  const queue = flow.queue(0, 0);
  queue.create(
    table,
    { pattern: [{ item: 'udp', dst: 1 }], actions: [{ action: 'queue', index: 1 }] },
    { userData: 'a' },
  );
  flow.create(0, {
    ingress: true,
    priority: 1,
    pattern: [{ item: 'udp', dst: { spec: 1, last: 2, mask: 0xffff } }],
    actions: [{ action: 'queue', index: 2 }],
  });
  queue.create(
    table,
    { patternTemplate: 1, actionTemplate: 1, pattern: [{ item: 'ipv4', src: '10.0.0.1' }] },
    { userData: 'b' },
  );
  queue.destroy(77, { userData: 'c' });
  expect(queue.pull(3).map(({ userData, id, error }) => [userData, id, error?.type])).toEqual([
    ['a', 0, undefined],
    ['b', 2, undefined],
    ['c', 77, 'handle'],
  ]);
  expect(queues(rig, datagram(1), datagram(2), datagram(3))).toEqual([1, 2, 9]);
});

describe('a table that places rules by index', () => {
  test.for([
    ['index', [3, 3, 7]],
    ['index_with_pattern', [3, 7, 7]],
  ])('is reached by jump_to_table_index: %s', ([insertion, expected]) => {
    const { rig, add } = withTable({ table: `group 1 insertion_type ${insertion} rules_number 4` });
    expect([2, 2, 4].map((index) => add(byPort(1), 'queue index 3', `rule_index ${index}`))).toEqual([
      true,
      false,
      false,
    ]);
    rig.script(`flow group 0 group_id 1 ingress set_miss_actions queue index 7 / end
      flow create 0 ingress pattern udp dst is 3 / end actions jump_to_table_index table 5 index 99 / end
      flow create 0 ingress pattern end actions jump_to_table_index table 5 index 2 / end`);
    expect(queues(rig, datagram(1), datagram(2), datagram(3))).toEqual(expected);
    expect(rig.refusal('flow validate 0 ingress pattern end actions jump_to_table_index table 6 / end')).toBe(
      '45: port 0 has no table 6',
    );
  });

  test.for([
    ['crc32', crc32(Uint8Array.of(0x12, 0x34))],
    ['crc16', 0x770d],
    ['linear', 0x1234],
  ])('sends other packets to the rule that flow hash names: %s', ([name, hash]) => {
    const { rig, add } = withTable({ table: `insertion_type index hash_func ${name} rules_number 13` });
    for (let index = 0; index < 13; index++) add('', `queue index ${index}`, `rule_index ${index}`);
    const hashOf = (dst) =>
      Number(
        rig
          .script(`flow hash 0 template_table 5 pattern_template 0 pattern ${byPort(dst)} end`)
          .replace('Hash results', ''),
      );
    const ports = [0x1234, 1, 2, 500, 65535];
    expect(hashOf(0x1234)).toBe(hash);
    expect(queues(rig, ...ports.map((dst) => datagram(dst)))).toEqual(ports.map((dst) => hashOf(dst) % 13));
  });
});

test("miss actions take what a group's rules do not, until they are cleared", () => {
  const rig = new Rig();
  expect(rig.script('flow group 0 group_id 0 ingress set_miss_actions queue index 4 / end')).toBe(
    'Group #0 set miss actions succeeded',
  );
  expect(queues(rig, datagram(1))).toEqual([4]);
  rig.script('flow create 0 ingress priority 4294967295 pattern udp dst is 1 / end actions queue index 1 / end');
  expect(queues(rig, datagram(1), datagram(2))).toEqual([1, 4]);
  rig.script('flow group 0 group_id 0 ingress set_miss_actions end');
  expect(queues(rig, datagram(1), datagram(2))).toEqual([1, 0]);
});

test('a rule is updated in its place in the order, and known by its user id', () => {
  const rig = new Rig();
  expect(
    rig
      .script(`flow create 0 ingress user_id 0xfedcba9876543210 pattern udp / end actions drop / end
      flow create 0 ingress user_id 0 pattern udp / end actions drop / end
      flow update 0 0xfedcba9876543210 actions count / queue index 1 / end user_id
      flow update 0 1 actions queue index 2 / end`)
      .split('\n'),
  ).toEqual([
    'Flow rule #0 created, user-id 0xfedcba9876543210',
    'Flow rule #1 created, user-id 0x0',
    'Flow rule #0 updated with new actions, user-id 0xfedcba9876543210',
    'Flow rule #1 updated with new actions',
  ]);
  expect(queues(rig, datagram(1))).toEqual([1]);
  expect(rig.script('flow query 0 0xfedcba9876543210 count user_id')).toContain('hits: 1');
  expect(rig.script('flow destroy 0 rule 0xfedcba9876543210 user_id')).toBe(
    'Flow rule #0 destroyed, user-id 0xfedcba9876543210',
  );
  expect(queues(rig, datagram(1))).toEqual([2]);
});
