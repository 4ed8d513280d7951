/** Which CPUs the workers get. test/kernels/numa has a machine with cards, two nodes and an isolated CPU. */
import { spawnSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { bindingQuota, coresOf, homeNode, placementWarnings, rankCpus } from '../../src/control/workers/placement.js';
import { cpuQuota } from '../../src/linux/cgroup.js';
import { NUMA_CALLS } from '../../src/linux/numa.js';
import { allowedCpus, formatCpus, reachableCpus } from '../../src/linux/thread.js';
import { start, WEIR } from '../support/cli.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';

const range = (first, last) => Array.from({ length: last - first + 1 }, (_, n) => first + n);
const NODES = [0, 1].map((id) => ({ id, cpus: range(4 * id, 4 * id + 3) }));
const card = (node, ...interrupted) => ({ port: 'xdp:eth1', node: NODES[node], interrupted });
const machine = (cards, cpus?) => ({ allowed: range(0, 7), cards, quota: cpus && { cpus, file: 'cpu.max' } });

test.for([
  ['no card', [], '76543210'],
  ['a card on the first node', [card(0)], '32107654'],
  ['a card whose interrupts go to its highest CPUs', [card(0, 3, 3, 2)], '10237654'],
  ['a card on no node', [card(undefined, 7)], '65432107'],
  ['more cards on one node than on the other', [card(1), card(0), card(0)], '32107654'],
])('the order of CPUs with %s', ([_, cards, order]) => {
  expect(rankCpus(machine(cards)).join('')).toBe(order);
});

test('memory goes to the node of the card and the workers, and a card without a worker is named', () => {
  const server = machine([card(0)]);
  expect([[2, 3], [3, 4], [4]].map((cpus) => homeNode(server, cpus))).toEqual([0, undefined, undefined]);
  expect(placementWarnings(server, [3, 4])).toEqual([]);
  expect(placementWarnings(server, [4])).toEqual([expect.stringMatching(/xdp:eth1.*node 0.*--cpus one of 0-3/)]);
  expect(formatCpus([0, 2, 3, 4, 6, 7])).toBe('0,2-4,6-7');
});

test('a quota counts as cores, and binds workers that could spend it', () => {
  expect([0.2, 1, 2, 2.5, 64, undefined].map((cpus) => coresOf(machine([], cpus)))).toEqual([1, 1, 2, 3, 8, 8]);
  const binds = ([quota, cpus]) => bindingQuota(machine([], quota), cpus) !== undefined;
  expect(
    [
      [0.5, [7]],
      [2, [6, 7]],
      [2, [7, 7]],
      [2.5, [6, 7]],
      [8, range(0, 7)],
    ].map(binds),
  ).toEqual([true, true, false, false, false]);
});

test.for([
  [
    'v2, from a group above',
    '0::/a/b',
    '/ cgroup2 rw',
    { 'a/b/cpu.max': 'max 100000', 'a/cpu.max': '150000 100000' },
    1.5,
  ],
  [
    'v2, the tighter of two',
    '0::/a/b',
    '/ cgroup2 rw',
    { 'a/b/cpu.max': '10000 20000', 'a/cpu.max': '70000 100000' },
    0.5,
  ],
  ['v2, in a namespace', '0::/', '/ cgroup2 rw', { 'cpu.max': '200000 100000' }, 2],
  ['v2, without one', '0::/a', '/ cgroup2 rw', { 'a/cpu.max': 'max 100000' }, undefined],
  ["v2, of somebody else's mount", '0::/a', '/b cgroup2 rw', { 'cpu.max': '1000 100000' }, undefined],
  [
    'v1, in a container',
    '5:cpuset:/x\n4:cpu,cpuacct:/docker/c/d',
    '/docker/c cgroup rw,cpu,cpuacct',
    {
      'd/cpu.cfs_quota_us': '25000',
      'd/cpu.cfs_period_us': '100000',
      'cpu.cfs_quota_us': '-1',
      'cpu.cfs_period_us': '100000',
    },
    0.25,
  ],
])('the quota of cgroup %s', ([_, groups, mount, files, cpus]) => {
  const [file, [root, type, options]] = [scratch(), mount.split(' ')];
  file('cgroup', `${groups}\n`);
  file('mountinfo', `33 32 0:30 ${root} ${file('c\\040g')} rw,relatime shared:9 - ${type} cgroup ${options}\n`);
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(file(`c g/${name}`)), { recursive: true });
    file(`c g/${name}`, `${text}\n`);
  }
  expect(cpuQuota(file(''))?.cpus).toBe(cpus);
});

test('a worker can have a CPU outside the affinity that Weir starts with, and the other threads stay where they were', async (context) => {
  needs(context, 'taskset');
  const [first, last] = [allowedCpus()[0], reachableCpus().at(-1)];
  const job = await start(['--port', 'null', '--cpus', `${last}`], undefined, [
    'taskset',
    '-c',
    `${first}`,
    process.execPath,
    WEIR,
  ]);
  const lists = spawnSync('sh', ['-c', `cat /proc/${job.child.pid}/task/*/status`], { encoding: 'utf8' }).stdout;
  const threads = [...lists.matchAll(/^Name:\s(.*)[\s\S]*?Cpus_allowed_list:\s(.*)/gm)];
  expect(threads.map(([, , cpus]) => cpus)).toEqual(
    threads.map(([, name]) => `${name === 'weir-worker0' ? last : first}`),
  );
  await job.stop();
});

test.for([
  ['x64', process.arch === 'x64' ? 'gcc' : 'x86_64-linux-gnu-gcc'],
  ['arm64', 'aarch64-linux-gnu-gcc'],
])("on %s the calls for NUMA have the kernel's numbers", ([architecture, compiler], context) => {
  needs(context, compiler);
  const claims = Object.entries(NUMA_CALLS[architecture]).map(
    ([name, n]) => `_Static_assert(__NR_${name} == ${n}, "");`,
  );
  const source = scratch()('calls.c', ['#include <sys/syscall.h>', ...claims].join('\n'));
  expect(spawnSync(compiler, ['-fsyntax-only', source]).status).toBe(0);
});
