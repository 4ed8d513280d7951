/** The hand-written XDP program, built with clang. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Lab } from '../../tools/lab.js';
import { be16, be32 } from '../../tools/packets.js';
import type { Flow } from '../flows.js';
import type { Job, Launch } from '../measure.js';
import type { Scratch } from '../workload.js';

export const XDP_PROGRAM_NEEDS = ['clang', 'bpftool'];

/** Puts it on a0 and a1, with a rule for each flow that sends to a1. The job only stands for its namespace. */
export async function startXdpProgram(lab: Lab, launch: Launch, file: Scratch, flows: readonly Flow[]): Promise<Job> {
  const source = fileURLToPath(new URL('flow-table.bpf.c', import.meta.url));
  const machine = execFileSync('cc', ['-dumpmachine'], { encoding: 'utf8' }).trim();
  execFileSync('clang', [
    '-O2',
    '-g',
    '-target',
    'bpf',
    '-mcpu=v3',
    `-I/usr/include/${machine}`,
    '-c',
    source,
    '-o',
    file('xdp.o'),
  ]);
  for (const name of ['a0', 'a1']) lab.run('switch', `ip link set ${name} xdpdrv object ${file('xdp.o')} section xdp`);

  const show = (line: string) => JSON.parse(lab.run('switch', line));
  const [[{ xdp }], [{ ifindex }]] = [show('ip -j link show a0'), show('ip -j link show a1')];
  const [map] = show(`bpftool -j prog show id ${xdp.prog.id}`).map_ids;
  const rule = [...Array(16).fill(0), ...be32(ifindex).reverse(), 2, 0, 0, 0, 0, 7, ...Array(6).fill(0)].join(' ');
  const lines = flows.map(({ src, dst, srcPort, dstPort }) => {
    const key = [be32(src), be32(dst), be16(srcPort), be16(dstPort)].flatMap((part) => [...part]);
    return `map update id ${map} key ${key.join(' ')} value ${rule}\n`;
  });
  lab.run('switch', `bpftool batch file ${file('flows', lines.join(''))}`);
  const job = launch(['sh', '-c', 'echo ready; exec sleep 3600']);
  await job.says('ready');
  return job;
}
