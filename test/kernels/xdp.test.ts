import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { cardRingSize, readLink } from '../../src/linux/interface.js';
import { hostUse } from '../../src/linux/netlink/host-use.js';
import { ADDRESSES, MACS } from '../../tools/lab.js';
import { start, WEIR } from '../support/cli.js';
import { expectPing, expectTransfer, openLab } from '../support/hosts.js';
import { inSwitch, ip } from '../support/namespaces.js';
import { plug, takeCard } from './cards.js';

/** AF_XDP ports on the devices and drivers that only the guest has. */

test('a bond of two veths forwards, in generic mode', async (context) => {
  const lab = openLab(context);
  const queues = 'numtxqueues 4 numrxqueues 4';
  const member = (n) => `link add m${n} ${queues} type veth peer name m${n} ${queues} netns ${lab.namespace('left')}`;
  const enslave = (bond) => `link set m0 master ${bond}\nlink set m1 master ${bond}\nlink set ${bond} up`;
  ip(lab, 'switch', `${member(0)}\n${member(1)}\nlink add left type bond mode balance-xor\n${enslave('left')}`);
  ip(
    lab,
    'left',
    `link add eth0 address ${MACS.left} gso_max_segs 1 type bond mode balance-xor xmit_hash_policy layer3+4
    ${enslave('eth0')}\naddress add ${ADDRESSES.left}/24 dev eth0`,
  );
  const words = [process.execPath, WEIR, 'run', '--port', 'xdp:left,attach=native', '--duration', '0'];
  expect(spawnSync(...lab.command('switch', ...words), { encoding: 'utf8' }).stderr).toContain('make them the ports');

  const weir = await start(['--port', 'xdp:left', lab.connect('right', 'veth')], lab);
  expect(weir.stderr).toContain('xdp:left: 16 queues, generic');
  await weir.says('xdp:left: it runs in generic mode');
  await expectTransfer(lab, 1, undefined, 4);
  await weir.stop();
});

test('no worker is given a queue that virtio-net has added for the program', async (context) => {
  const lab = openLab(context);
  const ports = [await plug(lab, 'left', 'multi0'), lab.connect('right', 'veth', 2)];
  lab.run('switch', 'ethtool -L left combined 1');
  const weir = await start(['--port', ...ports, '--workers', '2', '--io-workers', '0'], lab);
  expect(weir.stderr).toContain('xdp:left: 3 queues, native');
  expectPing(lab);
  await expectTransfer(lab, 1, undefined, 8);
  await weir.stop();
});

test('falling back from zero-copy needs the locked memory of one UMEM', async (context) => {
  const lab = openLab(context);
  ip(lab, 'switch', 'tuntap add t0 mode tap');
  const limited = (kilobytes) => [
    ...['prlimit', `--memlock=${kilobytes * 1024}`, 'setpriv', '--bounding-set=-ipc_lock,-sys_resource'],
    ...[process.execPath, WEIR],
  ];
  const { stderr } = spawnSync(...lab.command('switch', ...limited(1024), 'run', '--port', 'xdp:t0'), {
    encoding: 'utf8',
  });
  const weir = await start(['--port', 'xdp:t0'], lab, limited(Number(stderr.match(/it locks (\d+) KB/)[1])));
  expect(weir.stderr).toContain('1 queue, native, copy, MTU');
  await weir.stop();
});

test('the guard looks through bonds, VLAN devices and ipvlan', (context) => {
  const lab = openLab(context);
  ip(
    lab,
    'switch',
    `link add wire type veth\nlink add bond0 type bond\nlink set wire master bond0
    link add v5 link bond0 type vlan id 5\nlink add iv0 link v5 netns ${lab.namespace('left')} type ipvlan`,
  );
  const use = () => inSwitch(lab, () => hostUse(readLink('wire').index));
  expect(use()).toBeUndefined();
  ip(lab, 'left', 'address add 10.1.0.1/24 dev iv0');
  expect(use()).toMatch(/^iv0 in the network namespace .* has the address 10.1.0.1$/);
  ip(lab, 'switch', 'address add 10.2.0.1/24 dev v5');
  expect(use()).toBe('v5 is built on it and has the address 10.2.0.1');
});

test("a card's ring is as large as ethtool has made it", async (context) => {
  const lab = openLab(context);
  await takeCard(lab, 'e1000e0', 'switch', 'card');
  lab.run('switch', 'ethtool -G card rx 512');
  expect(inSwitch(lab, () => cardRingSize('card'))).toBe(512);
  lab.run('switch', 'ethtool -G card rx 256');
});
