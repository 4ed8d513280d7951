import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FlowEngine } from '../../src/control/rules/flow-engine.js';
import { Port, portRecord } from '../../src/memory/root.js';
import { ADDRESSES } from '../../tools/lab.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { run, start, weir } from '../support/cli.js';
import { expectPing, expectTransfer, openLab } from '../support/hosts.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const FRAME = ethernet({}, ipv4({}, udp({})));

test.for([[[]], [['--workers', '2', '--io-workers', '0']], [['--workers', '2', '--io-workers', '1']]])(
  'ports that are attached while it runs carry TCP, and can go and come again: %j',
  async ([words], context) => {
    const [lab, socket] = [openLab(context), scratch()('socket')];
    const job = await start(['--port', 'null', 'null', '--control', socket, ...words], lab);
    const ctl = (command) => weir('ctl', '--control', socket, command);
    expect(ctl(`port attach ${lab.connect('left', 'veth')}\nport attach net_tap0,iface=right`).stdout).toMatch(
      /Port 2 is attached.*Port 3/s,
    );
    lab.adoptTap('right');
    await expectTransfer(lab, 5);
    expect(ctl('port attach xdp:left').stderr).toContain('already port 2');
    expect(ctl('flow create 2 ingress pattern end actions drop / end\nport detach 2').status).toBe(0);
    expect(lab.run('switch', 'ip -d link show left')).toMatch(/^(?!.*xdp).*promiscuity 0/s);
    expect(ctl('flow list 2').stderr).toContain('there is no port 2');
    expect(() => lab.run('right', `ping -c 1 -W 0.1 ${ADDRESSES.left}`)).toThrow();
    expect(ctl('port attach xdp:left').stdout).toContain('Port 2 is attached');
    expectPing(lab);
    expect((await job.stop()).drops['no-port']).toBeGreaterThan(0);
  },
);

test('six AF_XDP ports fit in the spare frames, and a seventh is told what to do', async (context) => {
  const [lab, socket] = [openLab(context), scratch()('socket')];
  const job = await start(['--port', 'null', 'null', '--control', socket], lab);
  const others = ['a', 'b', 'c', 'd', 'e'].map((name) => {
    lab.run('switch', `ip link add ${name}0 type veth peer name ${name}1`);
    return `xdp:${name}0`;
  });
  const ports = [...others.slice(1), lab.connect('left', 'veth'), lab.connect('right', 'veth'), others[0]];
  const { stdout, stderr } = weir('ctl', '--control', socket, ports.map((port) => `port attach ${port}`).join('\n'));
  expect(stdout.match(/is attached/g)).toHaveLength(6);
  expect(stderr).toContain('xdp:a0: too few frames are spare');
  await expectTransfer(lab, 1);
  await job.stop();
});

test('captures come and go under traffic, and are saved and loaded with the rules', async () => {
  const file = scratch();
  const [socket, input] = [file('socket'), file('in.pcap', pcap([FRAME]))];
  const job = await start(['--port', `pcap:rx=${input},loop`, '--control', socket, '--workers', '2']);
  const ctl = (command) => weir('ctl', '--control', socket, command);
  const tree =
    'add port tm nonleaf node 1 100 -1 0 1 0 -1 1 0 0\nadd port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0\nport tm hierarchy commit 1 no';
  const round = `port attach pcap:rx=${input},loop\n${tree}\nport detach 1\n`;
  expect(ctl(round.repeat(20)).stderr).toBe('');
  expect(ctl(`port attach pcap:tx=${input}`).stderr).toContain('is also the input');
  expect(
    ctl(`port attach 4 null\nflow create 4 egress pattern end actions drop / end\nconfig save ${file('saved')}`).stderr,
  ).toBe('');
  expect(ctl(`config load ${file('saved')}`).stdout).toContain('1 rule, 1 unchanged');
  await job.stop();
  expect(run('--port', 'null', '--rules', file('saved'), '--duration', '0').stderr).toContain('port 4 is null');
});

test('weir check opens no device and writes no file', () => {
  const file = scratch();
  expect(weir('check', file('rules', 'port attach xdp:absent\nconfig save saved')).status).toBe(0);
  expect(existsSync(file('saved'))).toBe(false);
});

test('a port receives nothing until its configuration is in force, and nothing at all if that fails', async () => {
  const file = scratch();
  const job = await start(['--port', 'null', 'null', '--control', file('socket')]);
  const ctl = (command) => weir('ctl', '--control', file('socket'), command);
  const attach = `port attach pcap:rx=${file('in.pcap', pcap(Array(10).fill(FRAME)))}`;
  expect(ctl(`config load ${file('bad', `${attach}\nnonsense`)}`).status).toBe(1);
  expect(
    ctl(`config load ${file('good', `${attach}\nflow create 2 ingress pattern end actions drop / end`)}`).status,
  ).toBe(0);
  execFileSync('mkfifo', [file('pipe')]);
  expect(ctl(`port attach pcap:tx=${file('pipe')}`).stderr).toContain('is a pipe');
  expect(await job.stop()).toMatchObject({
    drops: { rule: 10, 'no-port': 0 },
    ports: [{ txPackets: 0 }, {}, { rxPackets: 10 }],
  });
});

test("a configuration's new port can send when its rules take over, and is read only after that", () => {
  const rig = new Rig();
  const read = () => [Port.refusal, Port.paused].map((word) => rig.controller.arena.get32(portRecord(2), word));
  const [{ putInForce }, seen] = [FlowEngine.prototype, []];
  const spy = vi.spyOn(FlowEngine.prototype, 'putInForce').mockImplementation(function () {
    seen.push(read());
    putInForce.call(this);
  });
  onTestFinished(() => spy.mockRestore());
  rig.script(`config load ${scratch()('rules', 'port attach null')}`);
  expect([...seen, read()]).toEqual([
    [0, 1],
    [0, 0],
  ]);
});

test('ports that were replaced or detached are so again after a restart from the saved file', () => {
  const file = scratch();
  const folder = file('a#b,  c');
  mkdirSync(folder);
  const changes = `port detach 1\nport attach pcap:tx=out.pcap\nport attach null\nport detach 3
    flow create 0 transfer pattern end actions port_id id 3 / end\nconfig save "../saved #1"`;
  const restart = (rules) =>
    run(
      '--port',
      'null',
      'null',
      'null',
      '--rules',
      rules,
      '--rules',
      file('show', 'show port info all'),
      '--duration',
      '0',
    )
      .stdout.split('*\n')
      .slice(1);
  const before = restart(file('a#b,  c/changes', changes));
  expect(before).toHaveLength(3);
  expect(restart(file('saved #1'))).toEqual(before);
});

test('whatever names a port that has since been detached is saved, and loads again', () => {
  const file = scratch();
  const naming = `port attach null
    flow configure 0 queues_number 1 queues_size 8 host_port 2
    flow create 0 transfer pattern represented_port ethdev_port_id is 2 / end actions represented_port ethdev_port_id 2 / end
    flow group 0 group_id 1 transfer set_miss_actions port_id id 2 / end
    add port meter policy 0 1 g_actions port_id id 2 / end y_actions end r_actions drop / end
    flow actions_template 0 create transfer template port_id id 2 / end mask port_id id 1 / end
    set conntrack com peer 2 is_orig 1 enable 1 live 0 sack 0 cack 0 last_dir 0 liberal 0 state 1 max_ack_win 0 r_lim 0 last_win 0 last_seq 0 last_ack 0 last_end 0 last_index 0
    flow indirect_action 0 create ingress action conntrack / end
    port detach 2`;
  const save = (rules, name) => {
    run('--port', 'null', 'null', '--rules', rules, '--rules', file('save', `config save ${name}`), '--duration', '0');
    return readFileSync(file(name), 'utf8');
  };
  const first = save(file('naming', naming), 'first');
  expect(first).toContain('host_port 2');
  expect(save(file('first'), 'second')).toBe(first);
});
