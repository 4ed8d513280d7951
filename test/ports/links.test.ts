import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ADDRESSES } from '../../tools/lab.js';
import { ethernet, ipv4, pcap, readPcap, udp } from '../../tools/packets.js';
import { start, total, until, WEIR, weir } from '../support/cli.js';
import { bridge, expectPing, expectTransfer, hostTest, openLab } from '../support/hosts.js';
import { linuxFrom, needs } from '../support/needs.js';
import { BULK, IN_GUEST, patience, unlessInGuest } from '../support/pace.js';
import { scratch } from '../support/scratch.js';
import { tshark } from '../support/tshark.js';

/** Links that fail and come back, and what the field has found to go wrong with devices. */

const occurrences = (text, part) => text.split(part).length - 1;
const reaches = (lab) =>
  spawnSync(...lab.command('left', 'ping', '-c', '1', '-W', `${patience(0.05)}`, ADDRESSES.right)).status === 0;

hostTest(
  'a link that goes down, changes its MTU or is deleted is logged once and resumes, and other ports go on',
  async (context) => {
    const [lab, file] = [openLab(context), scratch()];
    const others = ['--port', `pcap:rx=${file('in.pcap', pcap([ethernet({}, ipv4({}, udp({})))]))},loop`, 'null'];
    const job = await bridge(lab, 'veth', 'tap', others);
    const suffer = async (message, place, command) => {
      lab.run(place, command);
      reaches(lab);
      await job.says(message);
    };
    expectPing(lab);
    await suffer('(xdp:left) is down', 'switch', 'ip link set left down');
    await suffer('(xdp:left) is up', 'switch', 'ip link set left up');
    await suffer('(tap:right) is down', 'right', 'ip link set eth0 down');
    await suffer('(tap:right) is up', 'right', 'ip link set eth0 up');
    await suffer('(tap:right) now has an MTU of 1400', 'right', 'ip link set eth0 mtu 1400');
    await until(() => reaches(lab));
    await suffer('(tap:right) is gone', 'right', 'ip link delete eth0');
    lab.run('switch', 'ip link delete left');
    await job.says('(xdp:left) is gone');

    const ups = occurrences(job.stderr, '(tap:right) is up');
    lab.connect('left', 'veth', 2);
    lab.run('switch', 'ip tuntap add right mode tap');
    await until(() => occurrences(job.stderr, '(tap:right) is up') > ups);
    lab.adoptTap('right');
    await until(() => reaches(lab));
    await expectTransfer(lab, 5, ADDRESSES.right, 4);

    const { drops, ports } = await job.stop();
    expect([occurrences(job.stderr, 'is gone'), occurrences(job.stderr, 'MTU of 1400')]).toEqual([2, 1]);
    expect(drops['link-down']).toBeGreaterThan(0);
    expect(ports[3].txPackets).toBe(ports[2].rxPackets);
  },
);

/** Before Linux 6.6 AF_XDP has no multi-buffer. test/kernels/fallbacks.test.ts has what Weir does there. */
const JUMBO_LINKS = [
  ['tap', 'tap'],
  ['veth', 'veth'],
  ['veth', 'tap'],
]
  .filter((kinds) => linuxFrom('6.6') || !kinds.includes('veth'))
  .slice(IN_GUEST ? -1 : 0);

test.for(JUMBO_LINKS)(
  'frames of 9,000 bytes pass from %s to %s, once the MTU has been raised under the running forwarder',
  async (kinds, context) => {
    const lab = openLab(context);
    const job = await bridge(lab, ...kinds);
    for (const [n, side] of ['left', 'right'].entries()) {
      lab.run(side, 'ip link set eth0 mtu 9000');
      if (kinds[n] === 'veth') lab.run('switch', `ip link set ${side} mtu 9000`);
      await job.says(`${side}) now has an MTU of 9000`);
    }
    expectPing(lab, ADDRESSES.right, '-M do -s 8972 ');
    await expectTransfer(lab, BULK / 5);
    const { ports, drops } = await job.stop();
    expect(ports[0].rxBytes / ports[0].rxPackets).toBeGreaterThan(4000);
    if (total(drops) === 0) expect(ports[1].txBytes).toBe(ports[0].rxBytes);
  },
);

test('an MTU that no mode can carry is refused when the port opens', (context) => {
  const lab = openLab(context);
  lab.run('switch', 'ip link add wide mtu 65535 type veth peer name other');
  const { stderr } = spawnSync(...lab.command('switch', process.execPath, WEIR, 'run', '--port', 'xdp:wide'), {
    encoding: 'utf8',
  });
  expect(stderr).toMatch(/its MTU is 65535, and the most is \d+/);
});

/** Sends frames across a veth pair whose two ends are ports of one forwarder. */
async function overVeth(context, frames, ...words) {
  const [lab, file] = [openLab(context), scratch()];
  lab.run('switch', 'ip link add a0 type veth peer name b0');
  lab.run('switch', 'ip link set b0 up');
  const ports = [`pcap:rx=${file('in.pcap', pcap(frames))}`, 'xdp:a0', 'xdp:b0', `pcap:tx=${file('out.pcap')}`];
  const socket = file('socket');
  const job = await start(['--port', ...ports, '--control', socket, '--rules', file('rules', 'stop'), ...words], lab);
  await until(() => !/down/.test(weir('ctl', '--control', socket, 'show port info all').stdout));
  weir('ctl', '--control', socket, 'start');
  await until(() => readPcap(readFileSync(file('out.pcap'))).length === frames.length);
  return { statistics: await job.stop(), received: readPcap(readFileSync(file('out.pcap'))).map(({ bytes }) => bytes) };
}

test.for([...unlessInGuest([1]), 200])(
  '%i tagged frames followed by silence all leave by AF_XDP, with their tags and padding',
  async (count, context) => {
    const tagged = (n) =>
      Buffer.concat([Buffer.from('0200000000020200000000018100000588b5', 'hex'), Buffer.alloc(300, n)]);
    const frames = Array.from({ length: count }, (_, n) => tagged(n));
    const { received, statistics } = await overVeth(context, frames);
    expect(received).toEqual(frames);
    expect(Object.keys(statistics.ports[2].kernel)).toHaveLength(6);
  },
);

test('what the kernel drops while a port is not read is counted, and both kinds of port go on afterwards', async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  const job = await bridge(lab, 'veth', 'tap', [
    '--control',
    socket,
    '--port',
    ...[0, 1, 2, 3, 4, 5].map((n) => `tap:more${n}`),
  ]);
  expectPing(lab);
  // A host that probed its neighbour meanwhile would get no answer, and stop sending.
  lab.run('left', `ip neighbour change ${ADDRESSES.right} dev eth0 nud permanent`);
  lab.run('right', `ip neighbour change ${ADDRESSES.left} dev eth0 nud permanent`);
  weir('ctl', '--control', socket, 'stop');
  for (const [side, other] of [
    ['left', 'right'],
    ['right', 'left'],
  ]) {
    const flood = `const s = dgram.createSocket('udp4'); for (let n = 0; n < 4000; n++) s.send('x', 9, '${ADDRESSES[other]}', () => n === 3999 && s.close())`;
    execFileSync(...lab.command(side, process.execPath, '-e', flood), { timeout: patience(10_000) });
  }
  weir('ctl', '--control', socket, 'start');
  await until(() => reaches(lab));
  const [left, right] = (await job.stop()).ports;
  expect(left.kernel.rxDropped + left.kernel.rxRingFull).toBeGreaterThan(1000);
  expect(right.kernel.missed).toBeGreaterThan(1000);
});

hostTest('a TAP frame that is longer than the MTU that Weir knows of is not cut short', async (context) => {
  const lab = openLab(context);
  const job = await start(['--port', 'tap:t0', 'null'], lab);
  lab.run('switch', 'ip link set t0 mtu 3561');
  await job.says('MTU of 3561');
  job.child.kill('SIGSTOP');
  lab.run('switch', 'ip link set t0 mtu 9000');
  lab.run('switch', 'ip address add 10.9.0.1/24 dev t0');
  spawnSync(...lab.command('switch', 'ping', '-b', '-c', '1', '-W', '0.01', '-s', '8000', '10.9.0.255'));
  lab.run('switch', 'ip link set t0 mtu 3561');
  job.child.kill('SIGCONT');
  await sleep(patience(300));
  expect(await job.stop()).toMatchObject({ ports: [{}, { txPackets: 1, txBytes: 8042 }] });
});

test.for([...unlessInGuest([['IPv4', ADDRESSES.right]]), ['IPv6', 'fd00::2']])(
  'with offload, rules see the segments of TCP over %s as a card would send them, and the far host gets them joined',
  async ([name, address], context) => {
    const [lab, file] = [openLab(context), scratch()];
    needs(context, 'tshark');
    const rules = `set sample_actions 0 port_id id 2 / end
    flow create 0 ingress transfer pattern eth / ${name.toLowerCase()} / tcp / end actions dec_ttl / count / sample ratio 1 index 0 / end`;
    const job = await bridge(lab, 'tap', 'tap', [
      '--port',
      `pcap:tx=${file('seen.pcap')}`,
      '--rules',
      file('rules', rules),
    ]);
    for (const [n, side] of ['left', 'right'].entries()) {
      execFileSync(...lab.command(side, 'sh', '-c', 'echo 0 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6'));
      lab.run(side, `ip address add fd00::${n + 1}/64 dev eth0 nodad`);
    }
    // TCP sizes its bundles by its rate, so on a slow machine they would hold two segments.
    execFileSync(...lab.command('left', 'sh', '-c', 'echo 16 > /proc/sys/net/ipv4/tcp_min_tso_segs'));
    await expectTransfer(lab, 3, address);
    const [sent, received] = [
      ['left', 'tx'],
      ['right', 'rx'],
    ].map(([side, way]) => Number(lab.run(side, `cat /sys/class/net/eth0/statistics/${way}_packets`)));
    const [{ hits }] = (await job.stop()).rules;
    expect([hits > 2000, sent < hits / 2, received < hits / 2]).toEqual([true, true, true]);
    const rows = tshark(file('seen.pcap'), ['frame.len', 'tcp.checksum.status', 'ip.checksum.status']);
    expect(rows.filter(([length, tcp, ip]) => length > 1514 || tcp !== '1' || ip === '0')).toEqual([]);
  },
);
