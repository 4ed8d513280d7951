/** The CPU time that control groups allow this process: cgroups(7), and Documentation/scheduler/sched-bwc.rst. */
import { dirname, join, relative } from 'node:path';
import { readAttribute } from './sysfs.js';

export interface CpuQuota {
  /** CPU time for each unit of real time. */
  readonly cpus: number;
  /** The file that sets it. */
  readonly file: string;
}

interface Hierarchy {
  /** By a line's controllers in /proc/self/cgroup, and by a mount's type and options. */
  hasControllers(controllers: string): boolean;
  isMounted(type: string, options: string): boolean;
  readonly file: string;
  /** The quota and its period. */
  read(folder: string): (string | undefined)[];
}

const hasCpu = (list: string): boolean => list.split(',').includes('cpu');

const HIERARCHIES: readonly Hierarchy[] = [
  {
    hasControllers: hasCpu,
    isMounted: (type, options) => type === 'cgroup' && hasCpu(options),
    file: 'cpu.cfs_quota_us',
    read: (folder) => [readAttribute(`${folder}/cpu.cfs_quota_us`), readAttribute(`${folder}/cpu.cfs_period_us`)],
  },
  {
    hasControllers: (controllers) => controllers === '',
    isMounted: (type) => type === 'cgroup2',
    file: 'cpu.max',
    read: (folder) => readAttribute(`${folder}/cpu.max`)?.split(' ') ?? [],
  },
];

const unescaped = (path: string): string =>
  path.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));

/** The folders of the process's group and of those above it, as far as they are mounted. */
function* foldersOf(hierarchy: Hierarchy, groups: string, mounts: string): Generator<string> {
  const group = [...groups.matchAll(/^\d+:([^:]*):(.*)$/gm)].find((line) => hierarchy.hasControllers(line[1]))?.[2];
  if (!group) return;
  for (const [, root, point, type, options] of mounts.matchAll(
    /^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$/gm,
  )) {
    // A container's mount may show only the part of the tree that it is in.
    const below = relative(unescaped(root), group);
    if (!hierarchy.isMounted(type, options) || below.split('/')[0] === '..') continue;
    for (let path = below || '.'; path !== '.'; path = dirname(path)) yield join(unescaped(point), path);
    yield unescaped(point);
  }
}

/** The tightest, or undefined if there is none. `self` is the process's folder under /proc. */
export function cpuQuota(self = '/proc/self'): CpuQuota | undefined {
  const [groups, mounts] = ['cgroup', 'mountinfo'].map((name) => readAttribute(`${self}/${name}`) ?? '');
  const quotas = HIERARCHIES.flatMap((hierarchy) =>
    [...foldersOf(hierarchy, groups, mounts)].map((folder) => {
      const [quota, period] = hierarchy.read(folder).map(Number);
      return { cpus: quota / period, file: join(folder, hierarchy.file) };
    }),
  );
  // No quota reads as -1 or "max".
  return quotas.filter(({ cpus }) => cpus > 0).sort((a, b) => a.cpus - b.cpus)[0];
}
