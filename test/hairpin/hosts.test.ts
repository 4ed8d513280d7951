/** The kernel path between real stacks, which send bundles and leave their checksums unfinished. */
import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { ADDRESSES, MACS } from '../../tools/lab.js';
import { background, weir as command, start, until, WEIR } from '../support/cli.js';
import { expectPing, expectTransfer, hostTest, openLab } from '../support/hosts.js';
import { ip } from '../support/namespaces.js';
import { linuxFrom } from '../support/needs.js';
import { BULK, patience, unlessInGuest } from '../support/pace.js';
import { scratch } from '../support/scratch.js';
import { expectDatagrams, expectMostlyInKernel, noOffloads, swapped } from '../support/stacks.js';

const SIDES = ['left', 'right'];

function between(lab, script, hook = '', ...words) {
  for (const side of SIDES) lab.connect(side, 'veth');
  return start(
    [
      '--port',
      ...SIDES.map((side) => hook + side),
      '--rules',
      scratch()('rules.flow', script),
      '--hairpin',
      'on',
      ...words,
    ],
    lab,
  );
}

hostTest('bare veths get the tc hook, where bundles stay whole and count as their segments', async (context) => {
  const lab = openLab(context);
  const weir = await between(
    lab,
    `flow create 0 ingress pattern ipv4 / tcp flags spec 0x02 flags mask 0x12 / end actions count / end
     flow create 0 ingress priority 1 pattern ipv4 / tcp / end actions count / end`,
  );
  expect(weir.stderr).toContain('port 0 is left: tc, ');
  expectPing(lab);
  await expectTransfer(lab, BULK);
  const { ports, rules } = await weir.stop();
  expectMostlyInKernel(ports[0]);
  const [{ stats64 }] = JSON.parse(lab.run('right', 'ip -s -j link show eth0'));
  expect(stats64.rx.packets).toBeLessThan(ports[1].txPackets / 2);
  // The sender's own count of segments, and each with its 66 bytes of headers.
  const counted = (name) => Number(lab.run('left', `nstat -asz ${name}`).match(/ (\d+) /)[1]);
  const segments = counted('TcpOutSegs') + counted('TcpRetransSegs');
  expect([rules[0].hits, rules[0].hits + rules[1].hits]).toEqual([1, segments]);
  expect(rules[1].bytes - 66 * rules[1].hits).toBeGreaterThanOrEqual(BULK * 1e6);
  expect(rules[1].bytes / rules[1].hits).toBeLessThanOrEqual(1514);
  expect(lab.run('switch', 'ip -d link show')).not.toMatch(/weir\d|promiscuity 1/);
});

const NAT = `
  flow create 0 ingress pattern ipv4 dst is 10.99.0.9 / end actions set_ipv4_dst ipv4_addr ${ADDRESSES.right} / jump group 1 / end
  flow create 0 ingress group 1 pattern ipv4 / udp dst is 7 / end actions set_tp_dst port 9 / end
  flow create 1 ingress pattern ipv4 src is ${ADDRESSES.right} / end actions set_ipv4_src ipv4_addr 10.99.0.9 / end`;

test.for(unlessInGuest(['tc', 'xdp']))(
  'on %s, checksums that the sender left unfinished are right after a translation',
  async (hook, context) => {
    const lab = openLab(context);
    const weir = await between(lab, NAT, `${hook}:`);
    // Something must finish them, or the receiver would take them on trust.
    if (hook === 'tc') for (const side of SIDES) noOffloads(lab, 'switch', side);
    else for (const side of SIDES) lab.run(side, 'ethtool -K eth0 gro on');
    lab.run('left', `ip neighbour add 10.99.0.9 lladdr ${MACS.right} dev eth0`);
    expectPing(lab, '10.99.0.9');
    await expectTransfer(lab, 5, '10.99.0.9', 1, ADDRESSES.right);
    await expectDatagrams(lab, 'left', ['10.99.0.9', 7], 'right', 9);
    const { ports } = await weir.stop();
    expectMostlyInKernel(ports[0]);
  },
);

describe.for([...unlessInGuest([['with offloads', false]]), ['through a device that cuts them up', true]])(
  'bundles %s',
  ([, isCut]) => {
    test("cross a VXLAN tunnel to the kernel's device, both ways", async (context) => {
      const lab = openLab(context);
      const weir = await between(
        lab,
        `set vxlan ip-version ipv4 vni 7 udp-src 0 udp-dst 4789 ip-src 10.98.0.1 ip-dst 10.98.0.2 eth-src 06:00:00:00:00:01 eth-dst ${MACS.right}
       flow create 0 ingress pattern end actions vxlan_encap / end
       flow create 1 ingress pattern eth / ipv4 / udp / vxlan vni is 7 / end actions vxlan_decap / end`,
      );
      lab.run('switch', 'ip link set right mtu 1550');
      await weir.says('now has an MTU of 1550');
      if (isCut) for (const side of SIDES) noOffloads(lab, 'switch', side);
      ip(
        lab,
        'right',
        `address flush dev eth0
      link set eth0 mtu 1550
      address add 10.98.0.2/24 dev eth0
      neighbour add 10.98.0.1 lladdr 06:00:00:00:00:01 dev eth0
      link add vx0 up type vxlan id 7 remote 10.98.0.1 dstport 4789 dev eth0
      address add ${ADDRESSES.right}/24 dev vx0`,
      );
      expectPing(lab);
      await expectTransfer(lab, BULK / 5);
      await expectTransfer(swapped(lab), BULK / 5, ADDRESSES.left);
      await expectDatagrams(lab, 'right', [ADDRESSES.left, 9], 'left', 9);
      const { ports, drops } = await weir.stop();
      for (const port of ports) expectMostlyInKernel(port);
      expect(Object.values(drops).filter(Boolean)).toEqual([]);
    });
  },
);

/** The switch plays a host that shares its interface with Weir. */
describe.for([
  ['tc', 'on'],
  ...unlessInGuest([
    ['xdp', 'on'],
    ['tc', 'off'],
  ]),
])('with `host` on %s and hairpin %s', ([hook, hairpin]) => {
  test('a rule drops one UDP port while the rest reaches the host, as it still does after SIGKILL', async (context) => {
    const lab = openLab(context);
    lab.connect('left', 'veth');
    for (const [place, device, n] of [
      ['left', 'eth0', 1],
      ['switch', 'left', 2],
    ]) {
      lab.run(place, `sysctl -q net.ipv6.conf.${device}.disable_ipv6=0`);
      lab.run(place, `ip address add fd00::${n}/64 dev ${device} nodad`);
    }
    lab.run('switch', `ip address add ${ADDRESSES.right}/24 dev left`);
    const script = scratch()(
      'rules.flow',
      `flow create 0 ingress pattern ipv4 / udp dst is 9 / end actions count / drop / end
      flow create 0 ingress pattern ipv4 / udp dst is 8 / end actions set_tp_dst port 7 / send_to_kernel / end`,
    );
    const words = ['--port', `${hook}:left,host`, '--hairpin', hairpin, '--rules', script];
    async function expectHostWorks() {
      for (const address of [ADDRESSES.right, 'fd00::2']) expectPing(lab, address);
      await expectTransfer(swapped(lab, 'left', 'switch'), 5);
    }

    const weir = await start(words, lab);
    await expectHostWorks();
    await expectDatagrams(lab, 'left', [ADDRESSES.right, 9], 'switch', 9, 'lost');
    await expectDatagrams(lab, 'left', [ADDRESSES.right, 8], 'switch', 7);
    const { ports, drops, rules } = await weir.stop();
    expect([drops.rule, rules[0].hits, ports[1].txPackets]).toEqual([4, 4, ports[0].rxPackets - 4]);
    if (hairpin === 'on') expectMostlyInKernel(ports[0]);
    else expect(ports[0].hairpinPackets).toBe(0);

    const killed = await start(words, lab);
    killed.child.kill('SIGKILL');
    await killed.exited;
    await until(() => !/xdp|weir\w*\d:|promiscuity 1/.test(lab.run('switch', 'ip -d link show')));
    await expectHostWorks();
    await expectDatagrams(lab, 'left', [ADDRESSES.right, 9], 'switch', 9);

    // Before Linux 6.6 a filter is left, which the next forwarder takes away.
    const filters = () => lab.run('switch', 'tc filter show dev left ingress');
    expect(filters().includes('weir')).toBe(hook === 'tc' && !linuxFrom('6.6'));
    if (filters().includes('weir')) await (await start(words, lab)).stop();
    expect(filters()).toBe('');
  });
});

const WITHOUT_PERFMON = [
  'setpriv',
  '--bounding-set=-perfmon,-sys_admin',
  '--inh-caps=-perfmon,-sys_admin',
  process.execPath,
  WEIR,
];

hostTest(
  'without CAP_PERFMON, auto forwards through the workers and says why once, and on refuses',
  async (context) => {
    const lab = openLab(context);
    for (const side of SIDES) lab.connect(side, 'veth');
    const refused = background(
      ...lab.command('switch', ...WITHOUT_PERFMON, 'run', '--port', ...SIDES, '--hairpin', 'on'),
    );
    expect([await refused.exited, refused.stderr]).toEqual([
      1,
      expect.stringMatching(/hairpin is on, but .* CAP_PERFMON/),
    ]);

    const weir = await start(['--port', ...SIDES], lab, WITHOUT_PERFMON);
    expectPing(lab);
    await expectTransfer(lab, 5);
    expect((await weir.stop()).ports[0].hairpinPackets).toBe(0);
    expect(weir.stderr.match(/rules cannot run in the kernel: it needs .*CAP_PERFMON/g)).toHaveLength(1);
  },
);

hostTest("a veth whose peer does not poll gets XDP's packets from the workers, until it does", async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  const weir = await between(lab, '', 'xdp:', '--control', socket);
  const ask = (...words) =>
    spawnSync(process.execPath, [WEIR, ...words, '--control', socket], { encoding: 'utf8' }).stdout;
  expect(ask('ctl', 'show port hairpin 0')).toContain(
    'takes no frames from XDP unless its peer has GRO or an XDP program',
  );
  expectPing(lab);
  expect(ask('ctl', 'show port xstats 0')).not.toContain('rx_hairpin_packets');
  lab.run('right', 'ethtool -K eth0 gro on');
  await until(() => ask('ctl', 'show port hairpin 0').includes('Packets with no fate: kernel'));
  expectPing(lab);
  expect(ask('ctl', 'show port xstats 0')).toContain('rx_hairpin_packets: 3');
  await weir.stop();
});

hostTest('a tc port has one owner, refuses an interface that the host uses, and follows its link', async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  const weir = await between(lab, '', '', '--control', socket);
  const refusal = (port) =>
    spawnSync(...lab.command('switch', process.execPath, WEIR, 'run', '--port', port), {
      encoding: 'utf8',
      timeout: patience(5000),
    }).stderr;
  expect(refusal('tc:left')).toContain('left: another forwarder has it');
  ip(lab, 'switch', 'link add own up type veth peer name other\naddress add 192.0.2.1/24 dev own');
  expect(refusal('own')).toContain('write own,force if you mean it, or own,host to share it');
  expect(refusal('lefd')).toContain('there is no such interface');

  expectPing(lab);
  lab.run('right', 'ip link set eth0 down');
  await weir.says('port 1 (right) is down');
  spawnSync(...lab.command('left', 'ping', '-c', '1', '-W', '0.1', ADDRESSES.right));
  lab.run('switch', 'ip link delete right');
  await weir.says('port 1 (right) is gone');
  lab.connect('right', 'veth');
  await until(() => /is gone.*port 1 \(right\) is up/s.test(weir.stderr));
  expect(command('ctl', '--control', socket, 'show port hairpin 1').stdout).toContain('kernel path on the tc hook');
  expectPing(lab);
  const { ports, drops } = await weir.stop();
  expect([drops['link-down'], ports[1].hairpinPackets > 4]).toEqual([1, true]);
});
