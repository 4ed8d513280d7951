import { expect, test } from 'vitest';
import { be32, ethernet, ipv4, ipv6, ipv6Extension, pcap, tcp, udp, vxlan } from '../../tools/packets.js';
import { needs } from '../support/needs.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';
import { tshark } from '../support/tshark.js';

const FRAME = ethernet({}, ipv4({}, tcp({})));
const MACS = 'eth-src 02:00:00:00:00:01 eth-dst 02:00:00:00:00:02';
const ETH = 'eth src is 02:00:00:00:00:01 dst is 02:00:00:00:00:02';

/** Buffers, the actions that wrap, what tshark sees between the outer IP header and the inner, and the rule that unwraps. */
function tunnels(ip, tag) {
  const [src, dst] = ip === 'ipv4' ? ['192.0.2.1', '192.0.2.2'] : ['2001:db8::1', '2001:db8::2'];
  const [suffix, outer] = [tag ? '-with-vlan' : '', `ip-src ${src} ip-dst ${dst} ${tag ? 'vlan-tci 5 ' : ''}${MACS}`];
  const labels = (kind, ports) =>
    `set ${kind}_encap${suffix} ip-version ${ip} label 99 ${ports}${outer}\nset ${kind}_decap${suffix} ip-version ${ip}`;
  const rawSet = (headers) =>
    [`encap 0 ${ETH} / ${tag ? 'vlan vid is 5 / ' : ''}${ip} src is ${src} dst is ${dst}`, `decap 0 eth / ${ip}`]
      .map((start) => `set raw_${start} / ${headers} / end_set`)
      .join('\n');
  const [strip, bare] = ['l2_decap / raw_encap index 0', 'raw_decap index 0 / l2_encap'];
  return [
    [
      `set vxlan${suffix} ip-version ${ip} vni 7 udp-src 0 udp-dst 4789 ${outer}`,
      'vxlan_encap',
      'udp:vxlan:eth:ethertype',
      'vxlan',
      'vxlan_decap',
    ],
    [`set nvgre${suffix} ip-version ${ip} tni 7 ${outer}`, 'nvgre_encap', 'gre:eth:ethertype', 'nvgre', 'nvgre_decap'],
    [labels('mplsogre', ''), 'l2_decap / mplsogre_encap', 'gre:mpls', 'gre / mpls', 'mplsogre_decap / l2_encap'],
    [
      labels('mplsoudp', 'udp-src 0 udp-dst 6635 '),
      'l2_decap / mplsoudp_encap',
      'udp:mpls',
      'udp / mpls',
      'mplsoudp_decap / l2_encap',
    ],
    [
      rawSet('udp dst is 6081 / geneve vni is 7'),
      'raw_encap index 0',
      'udp:geneve:eth:ethertype',
      'geneve',
      'raw_decap index 0',
    ],
    [rawSet('udp dst is 2152 / gtp teid is 7 / gtp_psc qfi is 9'), strip, 'udp:gtp', 'gtp / gtp_psc qfi is 9', bare],
    [rawSet('gre c_bit is 1 / gre_key value is 7'), strip, 'gre', 'gre / gre_key value is 7', bare],
    [rawSet('udp dst is 4790 / vxlan-gpe vni is 7'), strip, 'udp:vxlan', 'vxlan-gpe', bare],
  ];
}

test('tshark finds no fault in any encapsulation, and its decapsulation gives the frame back', (context) => {
  needs(context, 'tshark');
  const rig = new Rig();
  const [sent, expected] = [[], []];
  for (const [ip, tag] of [
    ['ipv4', false],
    ['ipv6', false],
    ['ipv4', true],
    ['ipv6', true],
  ]) {
    for (const [buffers, wrap, between, pattern, unwrap] of tunnels(ip, tag)) {
      rig.script(`flow flush 0\nflow flush 1\n${buffers}
        set l2_decap\nset l2_encap ip-version ipv4 ${MACS}
        flow create 0 ingress pattern end actions ${wrap} / end
        flow create 1 ingress pattern ${pattern} / end actions ${unwrap} / end`);
      sent.push(rig.pass(FRAME).bytes);
      expect(
        rig.send([sent.at(-1), FRAME], 1).map(({ bytes }) => bytes),
        wrap,
      ).toEqual([FRAME, FRAME]);
      expected.push(`eth:ethertype:${tag ? 'vlan:ethertype:' : ''}${ip.replace('v4', '')}:${between}:ip:tcp`);
    }
  }
  const fields = [
    'frame.protocols',
    '_ws.expert.message',
    ...['ip', 'udp', 'tcp', 'gre'].map((name) => `${name}.checksum.status`),
  ];
  const rows = tshark(scratch()('sent.pcap', pcap(sent)), fields, '-o', 'tcp.analyze_sequence_numbers:FALSE');
  expect(rows.map(([protocols, complaint]) => protocols + complaint)).toEqual(
    expected.map((each) => each.replace('udp:vxlan:ip', rows[7][0].match(/udp.*:ip/)[0])),
  );
  // 1 is a good checksum, and 3 an absent one.
  expect(rows.flatMap((row) => row.slice(2)).join('')).toMatch(/^[13,]+$/);
});

const VXLAN = `set vxlan ip-version ipv4 vni 1 udp-src 0 udp-dst 4789 ip-src 192.0.2.1 ip-dst 192.0.2.2 ${MACS}`;
const sourcePort = ({ bytes }) => bytes.readUInt16BE(34);

test('over 100,000 flows the hash is even, and equal to `flow hash`', () => {
  const rig = new Rig();
  rig.script(`${VXLAN}\nflow create 0 ingress pattern end actions vxlan_encap / end`);
  const flows = Array.from({ length: 100_000 }, (_, n) => ({
    src: 0x0a000000 + (n % 250),
    dst: 0x0a010001,
    port: 1024 + Math.floor(n / 250),
  }));
  const ports = rig
    .send(flows.map(({ src, dst, port }) => ethernet({}, ipv4({ src, dst }, udp({ src: port, dst: 53 }, [])))))
    .map(sourcePort);
  const predicted = flows.map(({ src, dst, port }) =>
    rig.weir.tunnels.hash(0, 'sourcePort', [
      { item: 'ipv4', src, dst },
      { item: 'udp', src: port, dst: 53 },
    ]),
  );
  expect(ports.filter((port, n) => port !== predicted[n])).toEqual([]);

  const counts = Array(16384).fill(0);
  for (const port of ports) counts[port - 49152]++;
  const mean = flows.length / counts.length;
  const chiSquared = counts.reduce((sum, count) => sum + (count - mean) ** 2 / mean, 0);
  // The 99.9th percentile, with 16,383 degrees of freedom.
  expect(chiSquared).toBeLessThan(16_948);
});

test('the hash is of the packet as it is at that action, and the field fixes its size', () => {
  const rig = new Rig();
  rig.script(`${VXLAN}\nset nvgre ip-version ipv4 tni 1 ip-src 192.0.2.1 ip-dst 192.0.2.2 ${MACS}
    flow create 0 ingress pattern ipv4 / end actions set_ipv4_src ipv4_addr 1.1.1.1 / vxlan_encap / end
    flow create 1 ingress pattern ipv4 / end actions set_ipv4_src ipv4_addr 1.1.1.1 / nvgre_encap / end`);
  const command = (field, transport = 'tcp src is 1000 dst is 80 /') =>
    `flow hash 0 encap ${field} pattern ipv4 src is 1.1.1.1 dst is 10.0.0.2 / ${transport} end`;
  expect(rig.script(command('hash_field_sport'))).toBe(
    `encap hash result 0x${sourcePort(rig.pass(FRAME)).toString(16)}`,
  );
  expect(rig.script(command('hash_field_flow_id'))).toBe(
    `encap hash result 0x${rig.pass(FRAME, 1).bytes[41].toString(16)}`,
  );
  expect(rig.refusal(command('hash_field_sport', 'tcp src is 1000 /'))).toContain('needs the dst of tcp');
});

test('all fragments of a datagram get the same hash', () => {
  const rig = new Rig();
  rig.script(`${VXLAN}\nflow create 0 ingress pattern end actions vxlan_encap / end`);
  const pieces = [0, 1, 2].map((n) => udp({ src: n }));
  const over4 = [0x2000, 0x2004, 8].map((fragment, n) => ipv4({ fragment }, pieces[n]));
  const over6 = [1, 0x21, 0x40].map((offset, n) => ipv6({}, ipv6Extension(44, [0, offset, ...be32(1)], pieces[n])));
  for (const fragments of [over4, over6])
    expect(new Set(rig.send(fragments.map((each) => ethernet({}, each))).map(sourcePort)).size).toBe(1);
});

test('tunnel_set remembers a tunnel, and tunnel_match matches inside it and removes it', () => {
  const rig = new Rig();
  rig.script(`flow tunnel create 0 type vxlan
    flow create 0 ingress tunnel_set 1 pattern eth / ipv4 / udp / vxlan vni is 7 / end actions jump group 1 / end
    flow create 0 priority 1 ingress pattern end actions jump group 1 / end
    flow create 0 group 1 ingress tunnel_match 1 pattern eth / ipv4 / udp / vxlan / eth / ipv4 / tcp / end actions queue index 3 / end`);
  const [known, other] = [7, 6].map((vni) => ethernet({}, ipv4({}, udp({ dst: 4789 }, vxlan(vni, FRAME)))));
  expect(rig.send([known, other])).toMatchObject([
    { queue: 3, bytes: FRAME },
    { queue: 0, bytes: other },
  ]);
  expect(rig.refusal('flow tunnel destroy 0 id 1')).toMatch(/in use|uses/);
});

test('a rule that is updated still sets or removes its tunnel', () => {
  const rig = new Rig();
  rig.script(`flow tunnel create 0 type vxlan
    flow create 0 ingress tunnel_set 1 pattern eth / ipv4 / udp / vxlan / end actions drop / end
    flow create 0 group 1 ingress tunnel_match 1 pattern eth / ipv4 / udp / vxlan / end actions drop / end
    flow update 0 0 actions jump group 1 / end
    flow update 0 1 actions queue index 3 / end`);
  expect(rig.pass(ethernet({}, ipv4({}, udp({ dst: 4789 }, vxlan(7, FRAME)))))).toMatchObject({
    queue: 3,
    bytes: FRAME,
  });
  rig.script(
    'flow create 0 group 1 ingress tunnel_match 1 pattern eth / ipv4 / udp / vxlan / end actions queue index 3 / end',
  );
  expect(rig.flow.describe(0, 1).summary).toEqual(rig.flow.describe(0, 2).summary);
});
