/** Weir inside control groups that the test makes, of whichever version has the controllers here. */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { allowedCpus } from '../../src/linux/thread.js';
import { start, WEIR } from '../support/cli.js';
import { needs } from '../support/needs.js';
import { IN_GUEST } from '../support/pace.js';

const TOP = '/sys/fs/cgroup';
const IS_UNIFIED = existsSync(`${TOP}/cgroup.controllers`);

function makeGroup(folder, settings = {}) {
  mkdirSync(folder);
  onTestFinished(() => rmdirSync(folder));
  for (const [name, value] of Object.entries(settings)) writeFileSync(`${folder}/${name}`, `${value}`);
  return folder;
}

function outerGroup(context, controller, settings) {
  needs(context, 'root');
  const top = IS_UNIFIED ? TOP : `${TOP}/${controller}`;
  if (IN_GUEST) writeFileSync(`${top}/cgroup.subtree_control`, `+${controller}`);
  const isOffered = IS_UNIFIED
    ? readFileSync(`${top}/cgroup.subtree_control`, 'utf8').split(/\s/).includes(controller)
    : existsSync(top);
  if (!isOffered || spawnSync('test', ['-w', top]).status !== 0 || allowedCpus().length < 2)
    context.skip(`skipped: needs the ${controller} controller and two CPUs`);
  return makeGroup(`${top}/weir-test-${process.pid}`, settings(top));
}

const within = (group) => ['sh', '-c', `echo $$ > ${group}/cgroup.procs && exec "$@"`, 'sh', process.execPath, WEIR];

test('a quota on a group above is named, with its cure', async (context) => {
  const [file, value] = IS_UNIFIED ? ['cpu.max', '90000 100000'] : ['cpu.cfs_quota_us', 90_000];
  const outer = outerGroup(context, 'cpu', () => ({ [file]: value }));
  const job = await start(['--port', 'null'], undefined, within(makeGroup(`${outer}/inner`)));
  expect(job.stderr).toContain(`the CPU quota in ${outer}/${file} is 0.9 of a CPU's time and the workers can use 1`);
  await job.stop();
});

test('a CPU outside the cpuset is refused', (context) => {
  const [first, second] = allowedCpus();
  const group = outerGroup(context, 'cpuset', (top) => ({
    'cpuset.cpus': first,
    ...(!IS_UNIFIED && { 'cpuset.mems': readFileSync(`${top}/cpuset.mems`, 'utf8') }),
  }));
  const [shell, ...words] = [...within(group), 'run', '--port', 'null', '--cpus', `${second}`, '--duration', '0'];
  expect(spawnSync(shell, words, { encoding: 'utf8' })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(`CPU ${second} is not available: this process may use ${first},`),
  });
});
