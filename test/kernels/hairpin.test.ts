/** The kernel path on the devices that only the guest has. */
import { expect, test } from 'vitest';
import { ADDRESSES, MACS } from '../../tools/lab.js';
import { start } from '../support/cli.js';
import { expectPing, expectTransfer, openLab } from '../support/hosts.js';
import { ip } from '../support/namespaces.js';
import { scratch } from '../support/scratch.js';
import { expectMostlyInKernel, swapped } from '../support/stacks.js';
import { plug } from './cards.js';

/** Each packet gets a tag on its way to the right, loses it on its way back, and has its checksum changed. */
const RULES = `flow create 0 ingress pattern eth / end actions count / dec_ttl / of_push_vlan ethertype 0x8100 / of_set_vlan_vid vlan_vid 9 / end
  flow create 1 ingress pattern eth / vlan vid is 9 / end actions count / of_pop_vlan / dec_ttl / end`;

async function expectForwarding(lab, modes) {
  ip(
    lab,
    'right',
    `address flush dev eth0\nlink add tagged up link eth0 type vlan id 9\naddress add ${ADDRESSES.right}/24 dev tagged`,
  );
  const weir = await start(
    ['--port', 'left', 'right', '--hairpin', 'on', '--rules', scratch()('rules.flow', RULES)],
    lab,
  );
  for (const [n, mode] of modes.entries()) expect(weir.stderr).toMatch(new RegExp(`port ${n} is \\w+: ${mode}`));
  expectPing(lab, ADDRESSES.right, '-M do -s 1472 ');
  await expectTransfer(lab, 2);
  await expectTransfer(swapped(lab), 2, ADDRESSES.left);
  const { ports, rules } = await weir.stop();
  for (const port of ports) expectMostlyInKernel(port);
  expect(rules.map(({ hits }) => hits)).toEqual(ports.map(({ rxPackets }) => rxPackets));
  expect(weir.stderr).not.toContain('left to the workers');
}

test('virtio-net gets XDP by its bare name', async (context) => {
  const lab = openLab(context);
  for (const [n, side] of ['left', 'right'].entries()) await plug(lab, side, `virtio${n}`);
  await expectForwarding(lab, ['1 queue, native', '1 queue, native']);
});

test('a bond gets tc, and so does a card without XDP, which strips tags and finishes checksums itself', async (context) => {
  const lab = openLab(context);
  const member = (n) => `link add m${n} type veth peer name m${n} netns ${lab.namespace('left')}`;
  const enslave = (bond) => `link set m0 master ${bond}\nlink set m1 master ${bond}\nlink set ${bond} up`;
  ip(lab, 'switch', `${member(0)}\n${member(1)}\nlink add left type bond mode balance-xor\n${enslave('left')}`);
  ip(
    lab,
    'left',
    `link add eth0 address ${MACS.left} type bond mode balance-xor\n${enslave('eth0')}\naddress add ${ADDRESSES.left}/24 dev eth0`,
  );
  await plug(lab, 'right', 'e1000e0');
  await expectForwarding(lab, ['tc', 'tc']);
});

test('a VLAN device gets tc', async (context) => {
  const lab = openLab(context);
  ip(
    lab,
    'switch',
    `link add trunk up type veth peer name trunk netns ${lab.namespace('left')}\nlink add left up link trunk type vlan id 5`,
  );
  ip(lab, 'left', 'link set trunk up\nlink add eth0 link trunk type vlan id 5');
  lab.configure('left');
  lab.connect('right', 'veth');
  await expectForwarding(lab, ['tc', 'tc']);
});
