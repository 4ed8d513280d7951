import { describe, expect, test } from 'vitest';
import { ethernet, ipv4, ipv6, ipv6Extension, join, raw, tcp, udp, vlan, vxlan } from '../../tools/packets.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';

const datagram = (ip = {}, ports = {}) => ethernet({}, ipv4(ip, udp(ports)));
const inTunnel = (dst, inner = datagram({ dst: '10.9.9.9' })) => ethernet({}, ipv4({}, udp({ dst }, vxlan(7, inner))));
const tagged = (...tags) =>
  ethernet(
    {},
    tags.reduceRight((inner, tci) => vlan(tci, inner), ipv4({}, udp({}))),
  );

describe('a pattern', () => {
  test.for([
    ['eth / ipv4 src spec 10.0.0.1', datagram({ dst: '0.0.0.0' }), datagram()],
    ['eth / ipv4 src is 10.0.0.1 dst spec 9.9.9.9', datagram(), datagram({ src: '10.0.0.3' })],
    ['eth / ipv4 src is 0x0a000001', datagram(), datagram({ src: '1.0.0.10' })],
    [
      'eth / ipv4 dst spec 10.1.2.3 dst last 10.3.4.5 dst prefix 16',
      datagram({ dst: '10.3.255.255' }),
      datagram({ dst: '10.4.0.0' }),
    ],
    [
      'eth / ipv4 dst spec 10.0.0.250 dst last 10.2.0.5 dst prefix 32',
      datagram({ dst: '10.1.0.9' }),
      datagram({ dst: '10.2.0.6' }),
    ],
    ['eth / ipv4 / udp dst spec 53 dst last 0 dst mask 0xffff', datagram({}, { dst: 53 }), datagram({}, { dst: 54 })],
    ['eth / ipv4 / udp dst is 010', datagram({}, { dst: 8 }), datagram({}, { dst: 10 })],
    ['eth / ipv4', tagged(1, 2, 3), ethernet({}, ipv6({}, udp({})))],
    ['eth has_vlan is 0 / ipv4', datagram(), tagged(1)],
    ['eth type is 0x8100', tagged(1), datagram()],
    ['eth / vlan tci spec 0xe005', tagged(5), tagged(6)],
    ['eth / vlan has_more_vlan is 0 / ipv4', tagged(5), tagged(5, 6)],
    ['eth / vlan / vlan vid is 6', tagged(5, 6), tagged(6)],
    ['udp dst is 2000', ethernet({}, ipv6({}, udp({}))), ethernet({}, ipv4({}, tcp({ dst: 2000 })))],
    ['ipv4 / udp', datagram({ fragment: 0x2000 }), datagram({ fragment: 0x2001 })],
    ['ipv4 / udp dst is 2000', datagram({ options: [1, 1, 1, 1] }), datagram().subarray(0, 41)],
    ['ipv4 / udp', datagram(), join(ethernet({}, ipv4({}, raw([], { protocol: 17 }))), Array(300).fill(9))],
    [
      'ipv6 / tcp',
      ethernet({}, ipv6({}, ipv6Extension(0, Array(14).fill(0), tcp({})))),
      ethernet({}, ipv6({}, ipv6Extension(44, [0, 8, 0, 0, 0, 0], tcp({})))),
    ],
    [
      'ipv6 src is 2001:DB8::0.0.0.1 flow is 0xabcde',
      ethernet({}, ipv6({ flow: 0xabcde }, udp({}))),
      ethernet({}, ipv6({ flow: 0xbbcde }, udp({}))),
    ],
    ['ipv4 dst is 10.9.9.9', datagram({ dst: '10.9.9.9' }), inTunnel(4789)],
    ['eth / ipv4 / udp / vxlan vni is 7 / ipv4 dst is 10.9.9.9', inTunnel(4789), inTunnel(8472)],
    ['eth / ipv4 / udp dst is 8472 / vxlan', inTunnel(8472), inTunnel(4789)],
  ])('%s', ([pattern, hit, nearMiss]) => {
    const rig = new Rig();
    rig.script(`flow create 0 ingress pattern ${pattern} / end actions queue index 1 / end`);
    expect(rig.send([hit, nearMiss]).map(({ queue }) => queue)).toEqual([1, 0]);
  });
});

describe("a packet's way", () => {
  test('leads to the paired port, and from a last odd port back to itself', () => {
    const rig = new Rig({ ports: 3 });
    expect([0, 1, 2].map((port) => rig.pass(datagram(), port).port)).toEqual([1, 0, 2]);
  });

  test('passes the switch, the ingress rules and the egress rules, and keeps its edits', () => {
    const rig = new Rig();
    rig.script(`flow create 1 transfer pattern ipv4 / end actions set_ipv4_src ipv4_addr 1.1.1.1 / end
      flow create 0 ingress pattern ipv4 src is 1.1.1.1 / udp / end actions queue index 5 / set_tp_dst port 7 / end
      flow create 1 egress pattern udp dst is 7 / end actions dec_ttl / end`);
    expect(rig.pass(datagram())).toMatchObject({
      port: 1,
      queue: 5,
      bytes: datagram({ src: '1.1.1.1', ttl: 63 }, { dst: 7 }),
    });
    expect(rig.weir.statistics().ports[0].rxQueuePackets[5]).toBe(1);
  });

  test('goes to the highest priority, then to the older rule, whatever their shapes', () => {
    const rig = new Rig();
    const patterns = [
      'priority 1 pattern',
      'pattern ipv4 dst spec 10.0.0.0 dst prefix 8 /',
      'pattern ipv4 / udp /',
      'pattern ipv4 / udp /',
    ];
    rig.script(
      patterns
        .map((pattern, n) => `flow create 0 ingress ${pattern} end actions queue index ${n + 1} / end`)
        .join('\n'),
    );
    const winners = [1, 2, 3, 0].map((id) => {
      const { queue } = rig.pass(datagram());
      rig.flow.destroy(0, id);
      return queue;
    });
    expect([...winners, rig.pass(datagram()).queue]).toEqual([2, 3, 4, 1, 0]);
  });

  test('ends after 32 jumps', () => {
    const rig = new Rig();
    const chain = Array.from(
      { length: 32 },
      (_, group) => `flow create 0 ingress group ${group} pattern end actions jump group ${group + 1} / end`,
    );
    rig.script(chain.join('\n'));
    expect(rig.send([datagram()])).toHaveLength(1);
    rig.script('flow create 0 ingress group 32 pattern end actions jump group 33 / end');
    expect(rig.send([datagram()])).toEqual([]);
    expect(rig.drops).toEqual({ 'jump-loop': 1 });
  });

  test("ends at a port whose MTU it exceeds, which does not count the frame's tags", () => {
    const rig = new Rig({ ports: ['null', 'null:mtu=100'] });
    const frame = (size, tag) => ethernet({}, tag ? vlan(1, raw(Array(size).fill(0))) : Array(size).fill(0));
    expect(
      rig.send([frame(100), frame(101), frame(100, true), frame(101, true)]).map(({ bytes }) => bytes.length),
    ).toEqual([114, 118]);
    expect(rig.drops).toEqual({ 'too-big': 2 });
  });
});

describe('a rewrite', () => {
  const rewriting = () => {
    const rig = new Rig();
    rig.script(
      'flow create 0 ingress pattern ipv4 / udp / end actions set_ipv4_dst ipv4_addr 8.8.8.8 / set_tp_src port 9 / end',
    );
    return rig;
  };

  test('leaves an absent checksum absent, and a wrong one wrong', () => {
    const rig = rewriting();
    expect(rig.pass(datagram({}, { checksum: false })).bytes).toEqual(
      datagram({ dst: '8.8.8.8' }, { src: 9, checksum: false }),
    );
    const corrupt = (bytes) => bytes.fill(1, 50, 51);
    expect(rig.pass(corrupt(datagram())).bytes).toEqual(corrupt(datagram({ dst: '8.8.8.8' }, { src: 9 })));
  });

  test('gives every checksum value, and sends a UDP checksum of zero as 0xffff', () => {
    const ports = Array.from({ length: 65536 }, (_, dst) => dst).filter(
      (dst) => dst % 97 === 0 || (dst > 58600 && dst < 59000),
    );
    const expected = ports.map((dst) => datagram({ dst: '8.8.8.8' }, { src: 9, dst }));
    expect(expected.some((bytes) => bytes.readUInt16BE(40) === 0xffff)).toBe(true);
    expect(
      rewriting()
        .send(ports.map((dst) => datagram({}, { dst })))
        .map(({ bytes }) => bytes),
    ).toEqual(expected);
  });
});

test('thousands of exact and masked rules each get their own packets, as their tables grow and empty', () => {
  const [rig, r] = [new Rig(), seeded(3)];
  const rules = r.times(3000, (n) => {
    const src = 0x0a000000 + n * 256;
    const pattern = [{ item: 'ipv4', src: n % 2 ? src : { spec: src, prefix: 24 + r.below(8) } }];
    return {
      packet: datagram({ src }),
      mark: n,
      id: rig.flow.create(0, { ingress: true, pattern, actions: [{ action: 'mark', id: n }] }),
    };
  });
  for (const share of [0, 0.5, 1]) {
    for (const rule of rules.filter(({ mark }) => mark !== undefined && r.chance(share))) {
      rig.flow.destroy(0, rule.id);
      rule.mark = undefined;
    }
    expect(rig.send(rules.map(({ packet }) => packet)).map(({ mark }) => mark)).toEqual(rules.map(({ mark }) => mark));
  }
});
