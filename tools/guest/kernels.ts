/** Debian's kernels, unpacked into a cache outside the checkout. None is installed on this machine. */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Each series' meta-package in Debian 12, which depends on its newest build. */
const META_PACKAGES = { '6.1': 'linux-image-amd64', '6.12': 'linux-image-6.12-amd64' };
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'weir', 'kernels');

export type Series = keyof typeof META_PACKAGES;
export const SERIES = Object.keys(META_PACKAGES) as Series[];

export interface Kernel {
  /** As `uname -r` gives it. */
  release: string;
  /** Where the package is unpacked. */
  root: string;
  image: string;
  modules: string;
}

/** Answers are read in English, and the path may lack the folders of depmod and modprobe. */
const ENVIRONMENT = { ...process.env, LC_ALL: 'C', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };

const output = (program: string, words: string[], cwd?: string): string =>
  execFileSync(program, words, { cwd, env: ENVIRONMENT, encoding: 'utf8', stdio: 'pipe' });

function newestRelease(series: Series): string {
  const meta = META_PACKAGES[series];
  const { stdout } = spawnSync('apt-cache', ['depends', meta], { env: ENVIRONMENT, encoding: 'utf8' });
  const release = stdout?.match(/Depends: linux-image-(\S+)/)?.[1];
  if (!release?.startsWith(`${series}.`)) {
    throw new Error(`apt knows no ${meta} of Linux ${series}: it needs Debian 12's sources, and "apt-get update"`);
  }
  return release;
}

/** The folder appears in one step, so a fetch that is interrupted leaves nothing that looks whole. */
function fetch({ release, root }: Kernel): void {
  console.error(`guest: fetching Linux ${release} into ${CACHE}`);
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(join(CACHE, 'fetching-'));
  try {
    output('apt-get', ['download', `linux-image-${release}`], work);
    output('dpkg-deb', ['--extract', readdirSync(work)[0], 'root'], work);
    output('depmod', ['--basedir', join(work, 'root'), release]);
    if (!existsSync(root)) renameSync(join(work, 'root'), root);
  } finally {
    rmSync(work, { recursive: true });
  }
}

export function findKernel(series: Series): Kernel {
  const release = newestRelease(series);
  const root = join(CACHE, release);
  const kernel = { release, root, image: `${root}/boot/vmlinuz-${release}`, modules: `${root}/lib/modules/${release}` };
  if (!existsSync(root)) fetch(kernel);
  return kernel;
}

/** The files of these modules, each after those that it needs. A module that is built in has none. */
export function moduleFiles({ root, release }: Kernel, names: string[]): string[] {
  const options = ['--dirname', root, '--set-version', release, '--config', '/dev/null', '--show-depends', '--all'];
  return [...new Set(output('modprobe', [...options, ...names]).match(/(?<=^insmod ).*\.ko\S*/gm))];
}
