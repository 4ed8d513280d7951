/** Time that goes backwards, jumps or wraps. Workers read their clocks apart, and captures need not be in order. */

import { expect, test } from 'vitest';
import { Idler } from '../../src/datapath/idler.js';
import { WorkerRecord } from '../../src/memory/worker-record.js';
import { ethernet, ipv4, tcp, udp } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const at = (seconds, dst = 1) => ({ bytes: ethernet({}, ipv4({}, udp({ dst }))), time: BigInt(seconds * 1e9) });
const AGEING = 'flow create 0 ingress pattern udp dst is 1 / end actions age timeout 10 / end';

function shaped(packetsASecond, bucket = 0) {
  const rig = new Rig();
  const { traffic } = rig.weir;
  traffic.addShaperProfile(1, 1, { peakRate: packetsASecond, peakSize: bucket, packetMode: true });
  traffic.addNode(1, 100, { shaper: 1 });
  traffic.addNode(1, 0, { parent: 100 });
  traffic.commit(1);
  return rig;
}

test.for([1, 2])('a meter on %i workers earns each second once, however the times are ordered', (workers) => {
  const rig = new Rig({ workers });
  rig.script(`add port meter profile srtcm_rfc2697 0 1 1 3 0 1
    add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
    create port meter 0 1 1 1 yes 0xff 0 g 0
    flow create 0 ingress pattern end actions meter mtr_id 1 / end`);
  const passed = (seconds) => rig.send(Array(4).fill(at(seconds))).length;
  expect([100, 90, 100, 99, 101, 103].map(passed)).toEqual([3, 0, 0, 0, 1, 2]);
});

test('a meter is full after a silence whose product with its rate is 2^64', () => {
  const rig = new Rig();
  rig.script(`add port meter profile srtcm_rfc2697 0 1 ${2 ** 24} 3 0 1
    add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
    create port meter 0 1 1 1 yes 0xff 0 g 0
    flow create 0 ingress pattern end actions meter mtr_id 1 / end`);
  const passed = (time) => rig.send(Array(4).fill({ ...at(0), time })).length;
  expect([10n ** 9n, 10n ** 9n + 2n ** 40n].map(passed)).toEqual([3, 3]);
});

test("a late packet does not turn a rule's last hit back", () => {
  const rig = new Rig();
  rig.script(AGEING);
  rig.send([at(100), at(80), at(105, 9)]);
  expect(rig.flow.age(0, 0)).toEqual({ aged: false, secondsSinceLastHit: 5 });
});

test("a hit that is later than the control thread's clock was 0 seconds ago", () => {
  const rig = new Rig();
  rig.script(AGEING);
  rig.send([at(100), at(95, 9)]);
  expect(rig.flow.age(0, 0).secondsSinceLastHit).toBe(0);
});

test('a reload does not make a rule younger', () => {
  const [rig, rules] = [new Rig(), scratch()('rules', AGEING)];
  rig.script(`config load ${rules}`);
  rig.send([at(100), at(108, 9)]);
  rig.script(`config load ${rules}`);
  rig.send([at(111, 9)]);
  expect(rig.flow.age(0, 0)).toEqual({ aged: true, secondsSinceLastHit: 11 });
});

test("a tree's clock does not follow a late packet back", () => {
  const rig = shaped(1, 5);
  const sent = [...rig.send([at(100), at(50), at(101)]), ...rig.flush()];
  expect(sent.map(({ time }) => time / 1e9)).toEqual([100, 100, 101]);
});

test('a shaper saves no more than its bucket while it is idle', () => {
  const rig = shaped(1, 2);
  const sent = [...rig.send([at(1), ...Array(4).fill(at(100))]), ...rig.flush()];
  expect(sent.map(({ time }) => time / 1e9)).toEqual([1, 100, 100, 101, 102]);
});

test('after a stall a shaper makes up for 20 ms, and no more', () => {
  const rig = shaped(1000);
  const { context } = rig;
  const setClock = (seconds) => context.arena.set64(context.worker, WorkerRecord.seconds, BigInt(seconds));
  Object.assign(context, { replaying: false, readClock: () => 0 });
  setClock(1);
  rig.send(Array(100).fill(at(0)));
  setClock(2);
  expect(rig.managers[1].run()).toBe(21);
});

test('idle time is counted, and the spin ends, across the turn of a second', () => {
  const { context, controller } = new Rig();
  const idler = new Idler(context, controller.datapath.plans[0]);
  const spinAt = (nanoseconds) => Object.assign(context, { readClock: () => nanoseconds }) && idler.spin();
  expect([999_950_000, 10_000, 60_000].map(spinAt)).toEqual([false, false, true]);
  expect(context.arena.getFloat(context.worker, WorkerRecord.idleNanoseconds)).toBe(110_000);
});

test('conntrack follows sequence numbers across their wrap', () => {
  const [rig, first] = [new Rig(), 2 ** 32 - 50];
  const side = (end) =>
    `scale 0 fin 0 acked 1 unack_data 0 sent_end ${end} reply_end ${(end + 8192) % 2 ** 32} max_win 8192 max_ack 0`;
  rig.script(`set conntrack com peer 1 is_orig 1 enable 1 live 1 sack 0 cack 0 last_dir 0 liberal 0 state 1 max_ack_win 0 \\
      r_lim 0 last_win 0 last_seq 0 last_ack 0 last_end 0 last_index 0
    set conntrack orig ${side(first)}
    set conntrack rply ${side(5000)}
    flow indirect_action 0 create action_id 0 ingress action conntrack / end
    flow create 0 ingress pattern end actions indirect 0 / jump group 1 / end
    flow create 0 group 1 ingress pattern conntrack is 4 / end actions drop / end`);
  const isValid = (seq) =>
    Boolean(rig.pass(ethernet({}, ipv4({}, tcp({ seq, ack: 5000, flags: 16 }, Array(40).fill(0))))));
  expect([first, first + 40, 30, 20_000, first - 20_000].map(isValid)).toEqual([true, true, true, false, false]);
  expect(rig.weir.indirect.query(0, 0).connections[0].orig.sent_end).toBe(70);
});
