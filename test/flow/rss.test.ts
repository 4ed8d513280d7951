import { expect, test } from 'vitest';
import { ethernet, ipv4, ipv6, tcp, udp, vxlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import { WRAPPERS } from '../support/traffic.js';

const flow = ([src, srcPort, dst, dstPort], transport = tcp) =>
  ethernet({}, (src.includes(':') ? ipv6 : ipv4)({ src, dst }, transport({ src: srcPort, dst: dstPort })));

/** Each packet's hash, which a second rule copies to its mark. */
function hashes(rss, packets) {
  const rig = new Rig();
  rig.script(`flow create 0 ingress pattern eth / end actions rss ${rss} / \\
    modify_field op set dst_type mark src_type hash_result width 32 / end`);
  const sent = rig.send(packets);
  expect(sent.map(({ queue }) => queue)).toEqual(sent.map(({ mark }) => mark % 16));
  return sent.map(({ mark }) => mark);
}

/** From the Intel 82599 datasheet: a flow, its hash by addresses, and its hash with ports. */
const VERIFIED = [
  [['66.9.149.187', 2794, '161.142.100.80', 1766], 0x323e8fc2, 0x51ccc178],
  [['199.92.111.2', 14230, '65.69.140.83', 4739], 0xd718262a, 0xc626b0ea],
  [['3ffe:2501:200:1fff::7', 2794, '3ffe:2501:200:3::1', 1766], 0x2cc18cd5, 0x40207d3d],
];
const [[FLOW, BY_ADDRESSES, WITH_PORTS]] = VERIFIED;

test.for(VERIFIED)(
  'Toeplitz of %j, by the most specific type that the packet has',
  ([tuple, byAddresses, withPorts]) => {
    expect(hashes('types ip tcp end', [flow(tuple), flow(tuple, udp)])).toEqual([withPorts, byAddresses]);
  },
);

test('symmetric Toeplitz is the same in both directions, and XOR is of the words', () => {
  const [there, back, other] = hashes(
    'func symmetric_toeplitz types tcp end',
    [FLOW, [FLOW[2], FLOW[3], FLOW[0], FLOW[1]], FLOW.with(1, 1)].map((each) => flow(each)),
  );
  expect([back === there, other === there]).toEqual([true, false]);
  expect(hashes('func simple_xor types tcp end', [flow(['1.0.0.0', 3, '0.2.0.0', 4])])).toEqual([0x01010004]);
});

test.for([
  ['l3-src-only', 0],
  ['l4-src-only l3-dst-only', 1],
  ['l3-dst-only', 2],
])('%s follows only its own fields', ([types, changed]) => {
  const ignored = { 0: FLOW.with(2, '1.1.1.1'), 1: FLOW.with(3, 1).with(0, '1.1.1.1'), 2: FLOW.with(0, '1.1.1.1') }[
    changed
  ];
  const [first, same, other] = hashes(
    `types ipv4-tcp ${types} end`,
    [FLOW, ignored, FLOW.with(changed, changed === 1 ? 9 : '9.9.9.9')].map((each) => flow(each)),
  );
  expect([same === first, other === first]).toEqual([true, false]);
});

test('level 2 hashes the packet inside a tunnel, and another key gives another hash', () => {
  const wrapped = ethernet({}, ipv4({}, udp({ dst: 4789 }, vxlan(1, flow(FLOW)))));
  expect(hashes('level 2 types tcp end', [wrapped, flow(FLOW)])).toEqual([WITH_PORTS, WITH_PORTS]);
  expect(hashes('level 1 types tcp end', [wrapped])).toEqual([0]);
  expect(hashes(`key ${'80'.padEnd(80, '0')}`, [flow(['128.0.0.0', 1, '0.0.0.0', 1])])).toEqual([0x80000000]);
});

test("a port's RSS takes what no rule gives a queue, and an indirect action's queues can change", () => {
  const rig = new Rig();
  expect(rig.script('show port 0 rss-hash')).toBe('RSS disabled');
  expect(rig.script('port config all rss ip\nshow port 0 rss-hash key')).toContain('6D5A56DA');
  rig.script(`flow indirect_action 0 create action_id 1 ingress action rss queues 7 end / end
    flow create 0 ingress pattern udp / end actions indirect 1 / end`);
  const queues = () => rig.send([flow(FLOW), flow(FLOW, udp)]).map(({ queue }) => queue);
  expect(queues()).toEqual([BY_ADDRESSES % 16, 7]);
  rig.script('flow indirect_action 0 update 1 action rss queues 9 end / end\nport config 0 rss none');
  expect(queues()).toEqual([0, 9]);
});

test('the hash is that of the IP packet, whatever merely wraps it', () => {
  const rig = new Rig({ queues: 64 });
  const flows = Array.from({ length: 32 }, (_, n) => [ipv4, ipv6][n % 2]({}, udp({ src: n })));
  const tunnel = (inner) => ipv4({}, udp({ dst: 4789 }, vxlan(1, ethernet({}, inner))));
  for (const [level, outside] of [
    [1, (wrap, flow) => wrap(flow)],
    [2, (wrap, flow) => wrap(tunnel(wrap(flow)))],
  ]) {
    rig.script(`flow flush 0\nflow create 0 ingress pattern end actions rss level ${level} types all end / end`);
    const queues = (wrap) => rig.send(flows.map((flow) => ethernet({}, outside(wrap, flow)))).map(({ queue }) => queue);
    const plain = queues((inner) => inner);
    expect(new Set(plain).size).toBeGreaterThan(8);
    for (const [name, wrap] of Object.entries(WRAPPERS)) expect(queues(wrap), name).toEqual(plain);
  }
});

test('the flows of one session or label are spread over the workers', () => {
  const rig = new Rig();
  for (const [name, wrap] of Object.entries(WRAPPERS)) {
    const flows = Array.from({ length: 64 }, (_, src) => ethernet({}, wrap(ipv4({}, udp({ src })))));
    expect(rig.spread(flows, 4), name).toBe(4);
  }
});
