import { describe, expect, test } from 'vitest';
import { ethernet, ipv4, ipv6, udp, vlan, vxlan } from '../../tools/packets.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';

const [GREEN, YELLOW, RED] = [0, 1, 2];
const SECOND = 10n ** 9n;
const sized = (length, fields = {}) =>
  ethernet({}, ipv4(fields, udp({ checksum: false }, new Uint8Array(length - 42))));
const MARKS = 'g_actions mark id 0 / end y_actions mark id 1 / end r_actions mark id 2 / end';
const BY_DSCP = Array.from({ length: 64 }, (_, dscp) => 'gyr'[dscp % 3]).join(' ');

/** The RFCs' own words, in billionths of a token. */
function model(algorithm, [cir, second, cbs, size], perPacket) {
  const [limitC, limit2] = [cbs, size].map((tokens) => BigInt(tokens) * SECOND);
  const least = (a, b) => (a < b ? a : b);
  let [c, other, then] = [limitC, limit2, 0n];
  return ({ time, bytes, input }) => {
    const [b, grown] = [(perPacket ? 1n : BigInt(bytes.length)) * SECOND, c + (time - then) * BigInt(cir)];
    c = least(grown, limitC);
    other = least(other + (algorithm === 'srtcm_rfc2697' ? grown - c : (time - then) * BigInt(second)), limit2);
    then = time;
    if (algorithm === 'trtcm_rfc2698') {
      if (input === RED || other < b) return RED;
      other -= b;
      if (input === YELLOW || c < b) return YELLOW;
    } else if (input !== GREEN || c < b) {
      if (input === RED || other < b) return RED;
      other -= b;
      return YELLOW;
    }
    c -= b;
    return GREEN;
  };
}

describe.for(['srtcm_rfc2697', 'trtcm_rfc2698', 'trtcm_rfc4115'])('%s', (algorithm) => {
  const cases = [0, 1, 999, 12_500_000, 536_870_913, 50_000_000_000].map((cir, n) => [
    cir,
    n % 2 === 0,
    n === 2,
    n % 3 === 0 ? 2 : 1,
  ]);
  test.for(cases)(
    "at %i a second every colour is the model's (aware: %s, packets: %s, workers: %i)",
    ([cir, aware, perPacket, workers]) => {
      const r = seeded(cir % 1000);
      const profile = [cir, 2 * cir, ...(perPacket ? [3, 5] : [3000, cir > 1e10 ? 2 ** 32 - 1 : 4500])];
      if (cir > 1e10) profile[3] = r.pick([4500, 4500, profile[3]]);
      const rig = new Rig({ workers });
      rig.script(`add port meter profile ${algorithm} 0 1 ${profile.filter((_, n) => n !== 1 || algorithm[0] === 't').join(' ')} ${+perPacket}
      add port meter policy 0 1 ${MARKS}
      create port meter 0 1 1 1 yes 0xff 0 g 0 ${aware ? BY_DSCP : ''}
      flow create 0 ingress pattern end actions meter mtr_id 1 / end`);
      let time = 1_700_000_000n * SECOND;
      const packets = r.times(3000, () => {
        const [length, input] = [r.pick([60, 500, 1500, 1500, 1501]), aware ? r.pick([0, 0, 0, 1, 2]) : 0];
        // Just before, at and just after the moment when the packet's tokens are there.
        const edge = Math.ceil(((perPacket ? 1 : length) * 1e9) / (cir || 1));
        time += r.chance(0.005)
          ? 5n * 3600n * SECOND
          : BigInt(r.pick([0, 0, 0, edge - 1, edge, edge + 1, r.below(1 + Math.min(edge, 2 ** 31))]));
        return { time, input, bytes: sized(length, { tos: input * 4 }) };
      });
      const expected = packets.map(model(algorithm, profile, perPacket));
      expect(rig.send(packets).map(({ mark }) => mark)).toEqual(expected);
      expect(new Set(expected).size).toBeGreaterThan(1);
      expect(Object.values(rig.weir.meters.counts(0, 1)).map(({ hits }) => Number(hits))).toEqual(
        [0, 1, 2, 3].map((color) => expected.filter((each) => each === color).length),
      );
    },
  );
});

/** Without a rate, profile 1 has two green packets and one yellow, and profile 2 has ten green. */
function metered(policy, meter = 'yes 0xff 0 g 0') {
  const rig = new Rig();
  rig.script(`add port meter profile srtcm_rfc2697 0 1 0 2 1 1\nadd port meter profile srtcm_rfc2697 0 2 0 10 0 1
    add port meter policy 0 1 ${policy}\ncreate port meter 0 1 1 1 ${meter}`);
  return rig;
}
const colors = (rig, count, packet = sized(60)) => rig.send(Array(count).fill(packet)).map(({ mark }) => mark);

test("a policy's fate takes the place of the rule's, and a drop ends the list", () => {
  const rig = metered('g_actions end y_actions set_ttl ttl_value 1 / queue index 2 / end r_actions drop / end');
  rig.script('flow create 0 ingress pattern end actions meter mtr_id 1 / count / queue index 1 / end');
  expect(rig.send(Array(5).fill(sized(60)))).toMatchObject([
    { queue: 1 },
    { queue: 1, bytes: sized(60) },
    { queue: 2, bytes: sized(60, { ttl: 1 }) },
  ]);
  expect(rig.hits(0)).toBe(3);
  expect(rig.script('show port meter stats 0 1 yes').replaceAll(/\s+/g, ' ')).toBe(
    ' Pkts G: 2 Bytes G: 120 Pkts Y: 1 Bytes Y: 60 Pkts R: 0 Bytes R: 0 Pkts DROPPED: 2 Bytes DROPPED: 120',
  );
  expect(rig.script('set port meter stats mask 0 1 0x8\nshow port meter stats 0 1 no')).toBe('\tPkts DROPPED: 0');
});

test('chained meters share their parent, which may take their colour', () => {
  const rig = metered(MARKS, 'yes 0xff 0 g 1');
  rig.script(`add port meter policy 0 2 g_actions meter mtr_id 1 / end y_actions meter mtr_id 1 / end r_actions drop / end
    create port meter 0 2 1 2 yes 0 0 g 0\ncreate port meter 0 3 2 2 yes 0 0 g 0
    flow create 0 ingress pattern ipv4 ttl is 2 / end actions meter mtr_id 2 / end
    flow create 0 ingress pattern ipv4 ttl is 3 / end actions meter mtr_id 3 / end`);
  expect(colors(rig, 4, sized(60, { ttl: 2 }))).toEqual([GREEN, GREEN, YELLOW]);
  expect(colors(rig, 1, sized(60, { ttl: 3 }))).toEqual([RED]);
});

test('a disabled meter passes its input colour on, and a new profile keeps the tokens', () => {
  const rig = metered(MARKS, 'no 0 0 y 0');
  rig.script('flow create 0 ingress pattern end actions meter mtr_id 1 / end');
  expect(colors(rig, 3)).toEqual([YELLOW, YELLOW, YELLOW]);
  rig.script('enable port meter 0 1');
  expect(colors(rig, 2)).toEqual([YELLOW, RED]);
  rig.script('add port meter profile trtcm_rfc4115 0 3 0 1000 0 2 1\nset port meter profile 0 1 3');
  expect(
    rig.send([0n, SECOND, SECOND, SECOND].map((time) => ({ time, bytes: sized(60) }))).map(({ mark }) => mark),
  ).toEqual([RED, YELLOW, YELLOW, RED]);
});

test('the enabled table of the highest priority that applies gives the input colour', () => {
  const rig = metered(MARKS, 'no 0 0 g 0');
  rig.script(`flow create 0 ingress pattern end actions meter mtr_id 1 / end
    set port meter dscp table 0 1 inner_ip ${BY_DSCP}
    set port meter vlan table 0 1 outer_vlan ${'g '.repeat(11)} y ${'g '.repeat(4)}
    set port meter proto 0 1 outer_vlan 5\nset port meter proto 0 1 inner_ip 1`);
  const tunnel = ipv4({}, udp({ dst: 4789 }, vxlan(1, ethernet({}, ipv6({ tos: 8 }, udp({}))))));
  const packets = [
    vlan(0xb000, tunnel),
    vlan(0xb000, ipv4({ tos: 8 }, udp({}))),
    vlan(0xa000, ipv4({}, udp({}))),
    ipv4({ tos: 8 }, udp({})),
  ];
  expect(rig.send(packets.map((each) => ethernet({}, each))).map(({ mark }) => mark)).toEqual([
    RED,
    YELLOW,
    GREEN,
    GREEN,
  ]);
  expect(rig.script('get port meter proto 0 1')).toBe('Enabled protocols:\n\touter_vlan\n\tinner_ip');
});

test('meter_mark colours for later rules: on its own, shared with an input colour, and from a template', () => {
  const rig = metered(MARKS);
  rig.script(`flow create 0 ingress pattern ipv4 ttl is 1 / end actions meter_mark mtr_profile 1 mtr_state 1 / jump group 1 / end
    flow indirect_action 0 create action_id 1 ingress list actions meter_mark mtr_profile 1 mtr_state 1 mtr_color_mode 1 mtr_policy 1 / end
    flow indirect_action 0 create action_id 2 flow_conf actions meter_mark_conf mtr_update_init_color yellow / end
    flow create 0 ingress pattern ipv4 ttl is 2 / end actions indirect_list handle 1 conf 2 / end
    flow create 0 ingress pattern ipv4 ttl is 3 / end actions indirect_list handle 1 / end
    flow create 0 group 1 ingress pattern meter color is red / end actions drop / end
    flow configure 0 queues_number 1 queues_size 8
    flow pattern_template 0 create pattern_template_id 1 ingress template ipv4 ttl mask 0xff / end
    flow actions_template 0 create actions_template_id 1 ingress template meter / end mask meter / end
    flow template_table 0 create table_id 1 ingress rules_number 8 pattern_template 1 actions_template 1
    flow queue 0 create 0 template_table 1 pattern_template 0 actions_template 0 pattern ipv4 ttl spec 4 / end actions meter mtr_id 1 / end
    flow pull 0 queue 0`);
  const through = (ttl, count) => colors(rig, count, sized(60, { ttl }));
  expect([through(1, 5).length, through(2, 2), through(3, 3), through(4, 4)]).toEqual([
    3,
    [YELLOW, RED],
    [GREEN, GREEN, RED],
    [GREEN, GREEN, YELLOW, RED],
  ]);
});

test.for([
  ['flow create 0 ingress pattern end actions meter mtr_id 1 / end', 'meter 1 is not shared'],
  ['flow create 0 ingress pattern end actions meter mtr_id 2 / end', 'port 0 has no meter 2'],
  ['del port meter 0 1', 'in use by 1 rule'],
  ['del port meter profile 0 1', 'in use by 1 meter'],
  ['del port meter policy 0 1', 'in use by 1 meter'],
  ['create port meter 0 2 9 1 yes 0 0 g 0', 'no meter profile 9'],
  ['create port meter 0 2 1 1 yes 0 0 g 0 g y', 'ends too soon'],
  ['add port meter profile trtcm_rfc2698 0 3 2 1 1 1 0', 'pir 1 is below cir 2'],
  ['add port meter policy 0 2 g_actions end y_actions queue index 99 / end r_actions end', 'for yellow: queue index'],
  ['get port meter proto_prio 0 1 outer_ip', 'does not have outer_ip enabled'],
])('%s is refused', ([command, cause]) => {
  const rig = metered(MARKS);
  rig.script('flow create 0 ingress pattern end actions meter mtr_id 1 / end');
  expect(rig.refusal(command)).toContain(cause);
  rig.script(
    'flow update 0 0 actions count / meter mtr_id 1 / end\nflow flush 0\ndel port meter 0 1\ndel port meter policy 0 1\ndel port meter profile 0 1',
  );
});
