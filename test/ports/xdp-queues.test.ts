import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readLinks } from '../../src/linux/netlink/rtnetlink.js';
import { offloadWarnings } from '../../src/ports/xdp/advice.js';
import { chooseSizes } from '../../src/ports/xdp/sizing.js';
import { ADDRESSES, MACS } from '../../tools/lab.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { start, until, WEIR, weir } from '../support/cli.js';
import { bridge, expectTransfer, openLab } from '../support/hosts.js';
import { inSwitch, ip } from '../support/namespaces.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';

/** AF_XDP ports with many queues, with channels that change, and above or below other devices. */

const kilobytes = (path, name) => Number(readFileSync(path, 'utf8').match(`${name}:\\s+(\\d+)`)[1]);

async function metric(job, lab, pattern) {
  const address = job.stderr.match(/http:\S+/)[0];
  const script = `http.get('${address}', (response) => response.pipe(process.stdout))`;
  const text = execFileSync(...lab.command('switch', process.execPath, '-e', script), { encoding: 'utf8' });
  return [...text.matchAll(pattern)].reduce((sum, match) => sum + Number(match[1]), 0);
}

/** Sends one datagram from each of `count` ports. */
function sendFlows(lab, count) {
  const script = `for (let n = 0; n < ${count}; n++) { const s = dgram.createSocket('udp4'); s.send('x', 9, '${ADDRESSES.right}', () => s.close()) }`;
  ip(lab, 'left', `neighbour replace ${ADDRESSES.right} lladdr ${MACS.right} dev eth0`);
  execFileSync(...lab.command('left', process.execPath, '-e', script));
}

test('however many ports and queues there are, the frames that the kernel keeps records of grow in step', () => {
  for (const [ports, queues] of [
    [2, 8],
    [2, 32],
    [2, 128],
    [64, 1],
    [16, 4],
  ]) {
    let [sharingQueues, pool, records] = [0, 12_288, 0];
    for (let port = 0; port < ports; port++) {
      const sizes = chooseSizes(queues, 0, { sharingQueues, spareFrames: Number.POSITIVE_INFINITY });
      pool += sizes.framesHeld;
      if (sizes.sharedRing) sharingQueues += queues;
      else records += 2 * queues * sizes.privateRing;
    }
    expect(records + sharingQueues * pool).toBeLessThan(400_000 + 4096 * ports * queues);
  }
});

test('two ports of 32 queues take less than 1 GB with the kernel, and carry TCP and jumbo frames through a restart', async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  const ports = ['left', 'right'].map((side) => lab.connect(side, 'veth', 32));
  for (const side of ['left', 'right']) {
    ip(lab, side, 'link set eth0 mtu 9000');
    ip(lab, 'switch', `link set ${side} mtu 9000`);
  }
  const before = kilobytes('/proc/meminfo', 'VmallocUsed');
  const job = await start(['--port', ...ports, '--control', socket], lab);
  const kernel = kilobytes('/proc/meminfo', 'VmallocUsed') - before;
  expect(kernel + kilobytes(`/proc/${job.child.pid}/status`, 'VmRSS')).toBeLessThan(1e6);
  expect(job.stderr).toContain('xdp:left: 32 queues, native, copy, private UMEM');
  await expectTransfer(lab, 1, undefined, 16);
  expect(weir('ctl', '--control', socket, 'worker restart worker0').stderr).toBe('');
  await until(() => spawnSync(...lab.command('left', 'ping', '-c1', '-W0.2', '-s8972', ADDRESSES.right)).status === 0);
  await job.stop();
});

test('ports beyond the first few queues have private UMEMs, and forward to and from those that share', async (context) => {
  const lab = openLab(context);
  const job = await start(
    ['--port', lab.connect('left', 'veth', 8), lab.connect('right', 'veth'), '--workers', '2'],
    lab,
  );
  expect(job.stderr).toMatch(/left: 8 queues, native, copy, MTU.*right: 1 queue, native, copy, private UMEM/s);
  await expectTransfer(lab, 2, undefined, 4);
  ip(lab, 'right', 'link set eth0 down');
  await job.says('(xdp:right) is down');
  sendFlows(lab, 10);
  expect((await job.stop()).drops['link-down']).toBeGreaterThanOrEqual(10);
});

test("channels that are added get sockets, and the kernel's losses are in the metrics", async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  needs(context, 'ethtool');
  const port = lab.connect('left', 'veth', 4);
  lab.run('left', 'ethtool -L eth0 tx 1');
  lab.run('switch', 'ethtool -L left rx 1');
  const job = await start(['--port', port, 'null', '--control', socket, '--metrics', '9100'], lab);
  const received = () => metric(job, lab, /^weir_received_packets_total\{port="0"\} (\d+)/gm);
  lab.run('switch', 'ethtool -L left rx 4');
  lab.run('left', 'ethtool -L eth0 tx 4');
  await job.says('(xdp:left) now has 4 queues');
  await until(() => weir('ctl', '--control', socket, 'show port info 0').stdout.includes('4 queues'));
  sendFlows(lab, 100);
  await until(async () => (await received()) === 100);

  weir('ctl', '--control', socket, 'stop');
  const flood = `const s = dgram.createSocket('udp4'); for (let n = 0; n < 3000; n++) s.send('x', 9, '${ADDRESSES.right}', () => n === 2999 && s.close())`;
  execFileSync(...lab.command('left', process.execPath, '-e', flood));
  const lost = await metric(job, lab, /^weir_kernel_dropped_packets_total\{port="0",reason="rx-[a-z-]+"\} (\d+)/gm);
  const { kernel } = (await job.stop()).ports[0];
  expect([lost > 0, lost]).toEqual([true, kernel.rxDropped + kernel.rxRingFull]);
});

test.for([1, 9])(
  'a ring of full frames can be in flight on a slow link of %i queues, and none is lost from the books',
  async (queues, context) => {
    const [lab, file] = [openLab(context), scratch()];
    needs(context, 'tc');
    ip(
      lab,
      'switch',
      `link add low up type veth peer name far\nlink set far up
    link add slow link low numrxqueues ${queues} type macvlan`,
    );
    lab.run('switch', 'tc qdisc add dev low root handle 1: htb default 1');
    lab.run('switch', 'tc class add dev low parent 1: classid 1:1 htb rate 8bit');
    const frames = pcap(Array(600).fill(ethernet({}, ipv4({}, udp({}, Buffer.alloc(1472))))));
    const job = await start(
      ['--port', `pcap:rx=${file('in.pcap', frames)}`, 'xdp:slow', '--control', file('socket')],
      lab,
    );
    expect(job.stderr.includes('private UMEM')).toBe(queues > 1);
    await until(() => JSON.parse(lab.run('switch', 'tc -j -s qdisc show dev low'))[0].qlen > 590);
    expect(weir('ctl', '--control', file('socket'), 'worker restart worker0').stderr).toBe('');
    const { ports, drops } = await job.stop();
    expect([ports[1].txPackets + drops['link-down'], drops['worker-fault']]).toEqual([600, 0]);
  },
);

test('a veth whose peer has more channels says why it is in generic mode', async (context) => {
  const lab = openLab(context);
  ip(lab, 'switch', 'link add wire numrxqueues 1 type veth peer name far numtxqueues 4 numrxqueues 4');
  needs(context, 'ethtool');
  lab.run('switch', 'ethtool -L far tx 4');
  const run = (port) =>
    spawnSync(...lab.command('switch', process.execPath, WEIR, 'run', '--port', port, '--duration', '0'), {
      encoding: 'utf8',
    }).stderr;
  expect(run('xdp:wire')).toMatch(/generic mode, which is slower: its peer has more TX channels.*ethtool -L PEER tx 1/);
  expect(run('xdp:wire,attach=native')).toMatch(/ENOSPC.*its peer has more TX channels/);
});

test('in generic mode GRO matters below the port, and not on it', (context) => {
  const lab = openLab(context);
  needs(context, 'ethtool');
  ip(
    lab,
    'switch',
    'link add wire type veth\nlink add br0 type bridge\nlink set wire master br0\nlink add mv0 link br0 type macvlan',
  );
  lab.run('switch', 'ethtool -K wire gro on');
  const aboutGro = (name) =>
    inSwitch(lab, () => offloadWarnings(name, 'generic', readLinks())).filter((text) => /GRO/.test(text));
  expect([aboutGro('wire'), aboutGro('mv0')]).toEqual([[], [expect.stringContaining('ethtool -K wire gro off')]]);
});

test('the advice for a veth in generic mode leaves its peer no way to send several packets as one', async (context) => {
  const lab = openLab(context);
  needs(context, 'ethtool', 'python3');
  const job = await bridge(lab, 'veth,attach=generic', 'veth');
  lab.run('left', job.stderr.match(/ethtool -K PEER[^"]*/)[0].replace('PEER', 'eth0'));
  const features = lab.run('left', 'ethtool -k eth0');
  // A tunnel's bundle is cut if those of the packet inside are.
  expect(features.match(/tx-(tcp.*|udp|sctp)-segmentation: on|tx-gso-list: on/g)).toBeNull();
  await expectTransfer(lab, 1);
  const send = `import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.setsockopt(17, 103, 300); s.sendto(bytes(900), ('${ADDRESSES.right}', 9))`;
  execFileSync(...lab.command('left', 'python3', '-c', send));
  await until(() => /^Udp: 0 3 /m.test(lab.run('right', 'cat /proc/net/snmp')));
  await job.stop();
});
