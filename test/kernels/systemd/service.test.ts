/** examples/weir.service as it is, with the standalone executable, under the systemd that booted the guest. */
import { execFileSync, spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, onTestFailed, onTestFinished, test } from 'vitest';
import { example, until } from '../../support/cli.js';
import { expectPing, openLab } from '../../support/hosts.js';
import { patience } from '../../support/pace.js';

const [UNIT, EXECUTABLE] = ['/etc/systemd/system/weir.service', '/usr/local/bin/weir'];
const [RULES, SOCKET] = ['/etc/weir/rules.flow', '/run/weir/weir.sock'];

const output = (program, ...words) => execFileSync(program, words, { encoding: 'utf8' });
const systemctl = (...words) => output('systemctl', ...words, 'weir').trim();
const property = (name) => systemctl('show', '--value', '--property', name);
const ctl = (command) => output(EXECUTABLE, 'ctl', '--control', SOCKET, command);
const journal = () => output('journalctl', '--unit', 'weir', '--output', 'cat');
const rule = (port) => `flow create 0 ingress pattern udp dst is ${port} / end actions drop / end`;

/** Each look starts a program, which would take an emulated CPU from the service. */
const patiently = (condition, what) => until(() => condition() || sleep(500, false), what, 30_000);

beforeAll(() => {
  copyFileSync('dist/weir', EXECUTABLE);
  copyFileSync(example('weir.service'), UNIT);
  mkdirSync('/etc/weir');
  output('systemctl', 'daemon-reload');
});

test('systemd finds no fault in the unit', () => {
  expect(spawnSync('systemd-analyze', ['verify', UNIT], { encoding: 'utf8' })).toMatchObject({ status: 0, stderr: '' });
});

test(
  'the service waits for its interfaces, reloads, and starts again with what was saved',
  async (context) => {
    const lab = openLab(context);
    onTestFailed(() => console.log(journal()));
    onTestFinished(() => void systemctl('stop'));
    writeFileSync(RULES, rule(1));

    // In a guest Weir fails too slowly to reach systemd's limit of five starts in ten seconds, so `false` stands in.
    output('mount', '--bind', '/bin/false', EXECUTABLE);
    systemctl('start');
    await patiently(() => property('NRestarts') > 5 || property('ActiveState') === 'failed', 'six restarts');
    expect(property('ActiveState')).not.toBe('failed');
    output('umount', '--lazy', EXECUTABLE);
    await patiently(() => journal().includes('there is no such interface'), 'a start without the interfaces');

    for (const [n, side] of ['left', 'right'].entries()) {
      lab.connect(side, 'veth');
      lab.run('switch', `ip link set ${side} netns 1 name eth${n + 1}`);
    }
    await patiently(() => journal().includes('"ready"'), 'the service');
    expectPing(lab);
    expect(ctl('show port hairpin 0')).toContain('Rule 0: kernel');
    expect(readFileSync(`/proc/${property('MainPID')}/status`, 'utf8')).toMatch(/^Uid:\s+[1-9]/m);

    writeFileSync(RULES, rule(2));
    systemctl('reload');
    await patiently(() => journal().includes('"reloaded: '), 'the reload');
    writeFileSync('/etc/weir/more.flow', `${rule(3)}\nconfig save /var/lib/weir/rules.flow`);
    ctl('load /etc/weir/more.flow');

    // This reload comes before the new forwarder can handle it.
    systemctl('restart');
    systemctl('reload');
    await patiently(() => existsSync(SOCKET) || property('ActiveState') === 'inactive', 'the restart');
    ctl('config save /run/weir/now.flow');
    expect(readFileSync('/run/weir/now.flow', 'utf8').match(/(?<=udp dst is )\d+/g)).toEqual(['2', '3']);
    expectPing(lab);
  },
  patience(150_000),
);
