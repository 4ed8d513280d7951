import { execFileSync, spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { readLink } from '../../src/linux/interface.js';
import { hostUse } from '../../src/linux/netlink/host-use.js';
import { background, start, WEIR } from '../support/cli.js';
import { openLab } from '../support/hosts.js';
import { inSwitch, ip } from '../support/namespaces.js';

/** The guard that keeps Weir from taking an interface that the host depends on. */

function labWithWire(context) {
  const lab = openLab(context);
  execFileSync(...lab.command('switch', 'sh', '-c', 'echo 0 > /proc/sys/net/ipv6/conf/default/disable_ipv6'));
  ip(lab, 'switch', 'link add wire up type veth peer name far\nlink set far up');
  return lab;
}

const useOfWire = (lab) => inSwitch(lab, () => hostUse(readLink('wire').index));
const BRIDGE = 'link add br0 up type bridge\nlink set wire master br0';
const MACVLAN = 'link add mv0 link wire up type macvlan';

test.for([
  ['it has the address 10.1.0.1', 'address add 10.1.0.1/24 dev wire label wire:1'],
  ['it has the address fd00::1', 'address add fd00::1/64 dev wire'],
  ['it has the default route', 'route add default dev wire'],
  ['it has the IPv6 default route', 'route add default via fe80::1 dev wire'],
  ['it has the default route in table 1000', 'route add default dev wire table 1000'],
  ['it has a route to 10.2.0.0/16', 'route add 10.2.0.0/16 nexthop dev far nexthop dev wire'],
  ['it has a route to 10.3.0.0/16', 'nexthop add id 1 dev wire\nroute add 10.3.0.0/16 nhid 1'],
  ['br0 is built on it and has the address 10.1.0.1', `${BRIDGE}\naddress add 10.1.0.1/24 dev br0`],
  ['mv0 is built on it and has the address 10.1.0.1', `${MACVLAN}\naddress add 10.1.0.1/24 dev mv0`],
  [
    'vx0 is built on it and has the address 10.1.0.1',
    'link add vx0 type vxlan id 1 dstport 4789 dev wire\naddress add 10.1.0.1/24 dev vx0',
  ],
  [
    'mv1 is built on it and has the IPv6 default route in table 7',
    `${BRIDGE}\nlink add mv1 link br0 up type macvlan\nroute add default via fe80::1 dev mv1 table 7`,
  ],
  [undefined, `${BRIDGE}\nlink add mv1 link br0 up type macvlan`],
  [undefined, 'address add 10.1.0.1/24 dev far\nroute add default dev far\nroute add default via fe80::1 dev far'],
  [undefined, `${BRIDGE}\nlink add other type veth\nlink set other master br0\naddress add 10.1.0.1/24 dev other`],
])('the guard finds that %s', ([use, commands], context) => {
  const lab = labWithWire(context);
  ip(lab, 'switch', commands);
  expect(useOfWire(lab)).toBe(use);
});

test('it follows devices into other namespaces, and tells their parents from ours of the same index', (context) => {
  const lab = labWithWire(context);
  const { index } = inSwitch(lab, () => readLink('wire'));
  ip(
    lab,
    'right',
    `link add twin index ${index} type veth\nlink add mv1 link twin netns ${lab.namespace('left')} type macvlan`,
  );
  ip(lab, 'right', 'link add mv2 link twin type macvlan\naddress add 10.2.0.2/24 dev mv2');
  ip(lab, 'switch', `link add mv0 link wire netns ${lab.namespace('left')} type macvlan`);
  ip(lab, 'left', 'address add 10.2.0.1/24 dev mv1\nlink add br0 type bridge\nlink set mv0 up master br0');
  expect(useOfWire(lab)).toBeUndefined();
  ip(lab, 'left', 'address add 10.1.0.1/24 dev br0');
  expect(useOfWire(lab)).toBe(
    `br0 in the network namespace ${lab.namespace('left')} is built on it and has the address 10.1.0.1`,
  );
});

test("a container's macvlan is found by its process, or by its MAC address if Weir may not look inside", async (context) => {
  const lab = labWithWire(context);
  const container = background('unshare', ['--net', 'sh', '-c', 'echo ready; exec sleep 60']);
  await container.says('ready');
  const { pid } = container.child;
  ip(lab, 'switch', `link add mv0 link wire address 02:00:00:00:00:07 netns ${pid} up type macvlan`);
  execFileSync('nsenter', ['-t', `${pid}`, '-n', ...'ip address add 10.1.0.1/24 dev mv0'.split(' ')]);
  expect(useOfWire(lab)).toContain(`mv0 in the network namespace of process ${pid} is built on it`);

  const words = ['setpriv', '--bounding-set=-sys_admin', process.execPath, WEIR, 'run', '--port', 'xdp:wire'];
  expect(spawnSync(...lab.command('switch', ...words, '--duration', '0'), { encoding: 'utf8' })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/it receives for 02:00:00:00:00:07.*xdp:wire,force/),
  });
});

test("a bridge's member needs force, even where /sys is another namespace's", async (context) => {
  const lab = labWithWire(context);
  ip(lab, 'switch', `${BRIDGE}\naddress add 10.1.0.1/24 dev br0`);
  const words = [process.execPath, WEIR, 'run', '--port', 'xdp:wire', '--duration', '0'];
  expect(
    spawnSync('nsenter', [`--net=/run/netns/${lab.namespace('switch')}`, ...words], { encoding: 'utf8' }),
  ).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/br0 is built on it and has the address 10.1.0.1.*xdp:wire,force/),
  });
  await (await start(['--port', 'xdp:wire,force'], lab)).stop();
});
