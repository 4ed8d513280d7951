import { expect, test } from 'vitest';
import { ethernet, ipv4, udp } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';

const datagram = (dst, ip = {}) => ethernet({}, ipv4(ip, udp({ dst })));
const at = (seconds, dst) => ({ bytes: datagram(dst), time: BigInt(1_700_000_000_000 + seconds * 1000) * 1_000_000n });

test('rules and ports share an indirect counter', () => {
  const rig = new Rig();
  rig.script(`flow indirect_action 0 create action_id 9 ingress action count / end
    flow create 0 ingress pattern udp dst is 1 / end actions indirect 9 / end
    flow create 1 ingress pattern udp dst is 2 / end actions shared_indirect 0 9 / end`);
  rig.send([datagram(1), datagram(2)], 0);
  rig.send([datagram(2), datagram(2)], 1);
  expect(rig.script('flow indirect_action 0 query 9')).toBe(
    'Indirect COUNT action:\n hits_set: 1\n bytes_set: 1\n hits: 3\n bytes: 180',
  );
  expect(rig.script('flow indirect_action 0 query_update 9 mode query_first action count / end')).toContain('hits: 3');
  expect(rig.hits(0)).toBe(0);

  expect(rig.refusal('flow indirect_action 0 destroy action_id 9')).toContain('in use by 2 rules');
  expect(rig.refusal('flow create 0 egress pattern end actions indirect 9 / end')).toContain(
    'was made for ingress rules',
  );
  expect(rig.script('flow flush 0\nflow flush 1\nflow indirect_action 0 destroy action_id 9')).toBe(
    'Indirect action #9 destroyed',
  );
  expect(rig.refusal('flow create 0 ingress pattern end actions indirect 9 / end')).toContain(
    'port 0 has no indirect action 9',
  );
});

test('an update of a list reaches every rule, also through a queue', () => {
  const rig = new Rig();
  const list = (address, group) => `list actions set_ipv4_dst ipv4_addr ${address} / count / jump group ${group} / end`;
  expect(
    rig.script(`flow configure 0 queues_number 1 queues_size 8
      flow queue 0 indirect_action 0 create ingress postpone no ${list('1.1.1.1', 1)}
      flow create 0 ingress pattern ipv4 / end actions indirect_list handle 0 / dec_ttl / end
      flow create 0 ingress group 2 pattern end actions queue index 2 / end
      flow queue 0 indirect_action 0 update 0 postpone yes ${list('2.2.2.2', 2)}`),
  ).toMatch(/Indirect action #0 creation queued.*Indirect action #0 update queued/s);
  expect(rig.pass(datagram(1))).toMatchObject({ queue: 0, bytes: datagram(1, { dst: '1.1.1.1', ttl: 63 }) });
  rig.script('flow push 0 queue 0');
  expect(rig.pass(datagram(1))).toMatchObject({ queue: 2, bytes: datagram(1, { dst: '2.2.2.2', ttl: 63 }) });
  expect(
    rig.script(
      'flow queue 0 indirect_action 0 query 0\nflow queue 0 indirect_action 0 destroy action_id 0\nflow pull 0 queue 0',
    ),
  ).toMatch(/pulled 4 operations \(1 failed, 3 succeeded\)\nIndirect COUNT action:.*hits: 1/s);
  expect(rig.refusal('flow indirect_action 0 update 0 action drop / end')).toContain(
    'but not what it is: set_ipv4_dst / count / jump',
  );
});

test("a rule ages by the packets' time, is only reported, and starts again with a hit", () => {
  const rig = new Rig();
  const events = [];
  rig.weir.on('aged', ({ rules }) => events.push(...rules));
  rig.script(
    [10, 10, 1000, 0]
      .map(
        (timeout, n) =>
          `flow create 0 ingress pattern udp dst is ${n} / end actions age timeout ${timeout} / queue index 1 / end`,
      )
      .join('\n'),
  );
  const aged = (...packets) => rig.send(packets) && rig.flow.aged(0).rules;

  expect(aged(at(0, 9), at(5, 1), at(9.99, 9))).toEqual([]);
  expect(aged(at(10, 9))).toEqual([0]);
  expect(aged(at(15, 9))).toEqual([0, 1]);
  expect(rig.script('flow query 0 1 age')).toBe(
    'AGE:\n aged: 1\n sec_since_last_hit_valid: 1\n sec_since_last_hit: 10',
  );
  expect(rig.pass(at(16, 0)).queue).toBe(1);
  expect(aged(at(21, 9))).toEqual([1]);
  expect(aged(at(999, 9))).toEqual([0, 1]);
  expect(aged(at(100_000, 9))).toEqual([0, 1, 2]);
  expect(events).toEqual([0, 1, 0, 2]);
  expect(rig.script('flow aged 0 destroy').split('\n')).toEqual([
    'Port 0 total aged flows: 3',
    'Type                \tID\tGroup\tPrio\tAttr',
    ...[0, 1, 2].map((id) => `Flow                \t${id}\t0\t0\ti--\t`),
    '',
    '3 flows destroyed',
  ]);
  expect(rig.script('flow aged 0')).toBe('Port 0 total aged flows: 0');
});

test('an indirect age is kept alive by any of its rules, and can be touched and stopped', () => {
  const rig = new Rig();
  rig.script(`flow indirect_action 0 create action_id 3 action age timeout 10 / end
    flow create 0 ingress pattern udp dst is 1 / end actions indirect 3 / end
    flow create 0 ingress pattern udp dst is 2 / end actions indirect 3 / end`);
  const aged = (...packets) => rig.send(packets) && rig.flow.aged(0).indirectActions;
  expect(aged(at(0, 1), at(8, 2), at(17, 9))).toEqual([]);
  expect(aged(at(18, 9))).toEqual([3]);
  rig.script('flow indirect_action 0 update 3 action age_update touch 1 / end');
  expect([aged(at(27, 9)), aged(at(29, 9))]).toEqual([[], [3]]);
  rig.script('flow indirect_action 0 update 3 action age_update timeout 0 / end');
  expect(aged(at(5000, 9))).toEqual([]);
});
