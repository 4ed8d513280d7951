/** Node 0 has CPUs 0 and 1. Node 1 has the cards, CPU 2, and CPU 3, which is isolated. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { start, WEIR } from '../../support/cli.js';
import { openLab } from '../../support/hosts.js';
import { plug } from '../cards.js';

test("a worker and its memory go to the card's node, and off the CPU that the card interrupts", async (context) => {
  const lab = openLab(context);
  const setting = '/proc/irq/default_smp_affinity';
  const before = readFileSync(setting);
  onTestFinished(() => writeFileSync(setting, before));
  writeFileSync(setting, (1 << 3).toString(16));
  const port = await plug(lab, 'left', 'e1000e0');
  const job = await start(['--port', port, '--workers', '1'], lab, ['taskset', '-c', '0-3', process.execPath, WEIR]);
  expect(job.stderr).toContain('worker0 on CPU 2');
  const mappings = readFileSync(`/proc/${job.child.pid}/numa_maps`, 'utf8').match(/ prefer:1 .*/g);
  expect(mappings.join()).toMatch(/ N1=\d{4}/);
  await job.stop();
});

test('--cpus takes an isolated CPU', async () => {
  const job = await start(['--port', 'null', '--cpus', '3']);
  const tasks = `/proc/${job.child.pid}/task`;
  const threads = readdirSync(tasks).map((id) => readFileSync(`${tasks}/${id}/status`, 'utf8'));
  const isolated = threads.filter((status) => !/Cpus_allowed_list:\s0-2\n/.test(status));
  expect(isolated).toEqual([expect.stringMatching(/weir-worker0[\s\S]*Cpus_allowed_list:\s3\n/)]);
  await job.stop();
});

test('a card on a node without a worker is named', async (context) => {
  const lab = openLab(context);
  const job = await start(['--port', await plug(lab, 'left', 'virtio0'), '--cpus', '1'], lab);
  expect(job.stderr).toContain('xdp:left: its card is on NUMA node 1, where no worker runs; give --cpus one of 2-3');
  await job.stop();
});
