import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { needs } from './support/needs.js';

test('the tutorial works as written, and prints what its comments say', (context) => {
  needs(context, 'root', 'ip', 'ping');
  const prefix = `weir-tour-${process.pid}-`;
  const blocks = readFileSync('docs/tutorial.md', 'utf8').match(/(?<=```sh\n).*?(?=```)/gs);
  const script = blocks.join('').replaceAll('tour-', prefix);
  onTestFinished(() => {
    for (const name of ['left', 'right', 'middle']) spawnSync('ip', ['netns', 'delete', prefix + name]);
  });
  const { status, stdout, stderr } = spawnSync('bash', ['-ec', `trap 'jobs -p | xargs -r kill' EXIT\n${script}`], {
    encoding: 'utf8',
    timeout: 50_000,
  });
  expect(status, stderr).toBe(0);
  for (const said of script.match(/(?<=^# ).*/gm)) expect(stdout).toContain(said);
});
