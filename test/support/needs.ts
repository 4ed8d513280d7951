/** A test that lacks something says so and is skipped. In CI, where everything is installed, it fails instead. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';

export const dataPath = (...parts) => join(process.env.WEIR_DATA ?? '', ...parts);

/** Whether this is that version of Linux, such as '6.6', or a later one. */
export const linuxFrom = (version) => release().localeCompare(version, 'en', { numeric: true }) >= 0;

const has = (tool) => spawnSync('sh', ['-c', `command -v ${tool}`]).status === 0;

function lacking(need) {
  if (need === 'root') return process.getuid() === 0 && spawnSync('unshare', ['-n', 'true']).status === 0 ? '' : 'root';
  if (need === 'data') return process.env.WEIR_DATA && existsSync(dataPath()) ? '' : 'outside data (set WEIR_DATA)';
  return has(need) ? '' : `the program ${need}`;
}

export function needs(context, ...wanted) {
  for (const need of wanted) {
    const missing = lacking(need);
    if (!missing) continue;
    if (process.env.WEIR_REQUIRE_ALL && need !== 'data') throw new Error(`this test needs ${missing}`);
    context.skip(`skipped: needs ${missing}`);
  }
}
