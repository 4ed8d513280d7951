/** The C peers, built against Debian's DPDK for this processor. */

import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { FORWARDING_CPU } from '../measure.js';
import type { Scratch } from '../workload.js';

export const DPDK_BUILD_NEEDS = ['cc', 'pkg-config', 'dpdk-testpmd'];

/** DPDK's own options. It runs without reserved huge pages. */
export const eal = (megabytes: number): string[] =>
  `-l ${FORWARDING_CPU} --no-huge -m ${megabytes} --no-pci --no-shconf --no-telemetry --log-level 1`.split(' ');

/** Returns the program's path. */
export function buildPeer(file: Scratch, name: string): string {
  const flags = execFileSync('pkg-config', ['--cflags', '--libs', 'libdpdk'], { encoding: 'utf8' }).trim().split(/\s+/);
  const source = fileURLToPath(new URL(`${name}.c`, import.meta.url));
  execFileSync('cc', ['-O3', '-DALLOW_EXPERIMENTAL_API', source, '-o', file(name), ...flags, '-march=native'], {
    stdio: 'pipe',
  });
  return file(name);
}
