import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { example, start } from '../support/cli.js';
import { expectTransfer, openLab } from '../support/hosts.js';

const folder = mkdtempSync(join(tmpdir(), 'weir-test-'));

beforeAll(() => {
  execFileSync(process.execPath, ['--import', 'tsx', 'tools/package.ts', join(folder, 'weir')]);
  chmodSync(folder, 0o777);
}, 120_000);
afterAll(() => rmSync(folder, { recursive: true }));

const capabilities = readFileSync(example('weir.service'), 'utf8').match(/(?<=AmbientCapabilities=).*/)[0];
const granted = capabilities.toLowerCase().replaceAll('cap_', '+').replaceAll(' ', ',');

test.for(['tap', 'veth'])(
  "alone, with no node on the PATH and the unit's capabilities, the executable carries TCP over %s",
  async (kind, context) => {
    const lab = openLab(context);
    const sides = ['left', 'right'];
    const limited = ['setpriv', '--securebits=+noroot', `--inh-caps=${granted}`, `--ambient-caps=${granted}`];
    const alone = ['env', '-i', '-C', folder, 'PATH=/nowhere', `TMPDIR=${folder}`, './weir'];
    const weir = await start(['--port', ...sides.map((side) => lab.connect(side, kind))], lab, [...limited, ...alone]);
    if (kind === 'tap') for (const side of sides) lab.adoptTap(side);
    await expectTransfer(lab, 20);
    await weir.stop();
    expect(readdirSync(folder).filter((name) => name.startsWith('weir-files'))).toEqual([]);
  },
);
