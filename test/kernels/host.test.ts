/** What needs a driver or a protocol that other machines may lack: busy polling, and SCTP from a local sender. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readPcap } from '../../tools/packets.js';
import { start, until } from '../support/cli.js';
import { expectTransfer, openLab } from '../support/hosts.js';
import { scratch } from '../support/scratch.js';
import { inside, sendSctp } from '../support/sockets.js';
import { tshark } from '../support/tshark.js';
import { plug } from './cards.js';

test('with busypoll the worker runs the driver, and an interface that would go on interrupting is named', async (context) => {
  const lab = openLab(context);
  const ports = [await plug(lab, 'left', 'virtio0'), await plug(lab, 'right', 'virtio1')];
  const deferral = 'cd /sys/class/net/left\necho 2 > napi_defer_hard_irqs\necho 20000000 > gro_flush_timeout';
  lab.run('switch', `sh -e ${scratch()('defer', deferral)}`);
  const job = await start(['--port', ...ports.map((port) => `${port},busypoll`), '--poll'], lab);
  expect(job.stderr.match(/\/sys\/class\/net\/\w+\/napi_defer_hard_irqs/g)).toEqual([
    '/sys/class/net/right/napi_defer_hard_irqs',
  ]);
  await expectTransfer(lab, 1);
  const [names, values] = lab
    .run('switch', 'cat /proc/net/netstat')
    .split('\n')
    .map((line) => line.split(' '));
  expect(Number(values[names.indexOf('BusyPollRxPackets')])).toBeGreaterThan(0);
  await job.stop();
});

test('SCTP from a TAP device with offload has its CRC', async (context) => {
  const [lab, file] = [openLab(context), scratch()];
  const job = await start(['--port', 'tap:t0,offload=on', `pcap:tx=${file('out.pcap')}`], lab);
  lab.run('switch', 'ip address add 10.9.0.1/24 dev t0');
  lab.run('switch', 'ip neighbour add 10.9.0.2 lladdr 02:00:00:00:00:02 dev t0');
  inside(lab, 'switch', () => sendSctp('10.9.0.2'));
  await until(() => readPcap(readFileSync(file('out.pcap'))).length > 0);
  await job.stop();
  expect(tshark(file('out.pcap'), ['sctp.checksum.status'], '-o', 'sctp.checksum:CRC-32C')[0]).toEqual(['1']);
});
