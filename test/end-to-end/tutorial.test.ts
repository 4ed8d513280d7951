import { spawnSync } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { background, WEIR } from '../support/cli.js';
import { openLab } from '../support/hosts.js';
import { needs } from '../support/needs.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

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

test("the README's first screen works as written", async (context) => {
  const lab = openLab(context);
  const [screen] = readFileSync('README.md', 'utf8').split('\n## ');
  const lines = screen.match(/(?<=```sh\n).*?(?=\n```)/gs).flatMap((block) => block.split('\n'));
  // CI has run `npm ci`, and is running `npm test`.
  const commands = lines
    .filter((line) => !line.includes('npm test'))
    .map((line) => line.replace(/^(npm ci &&|sudo) /, ''));
  lab.run('switch', 'ip link add a0 type veth peer name a1');
  lab.run('switch', 'ip link add b0 type veth peer name b1');
  expect(commands).toHaveLength(3);
  // With an empty cache, as on a new machine, npx links this package and runs its prepare script.
  const fresh = ['env', `npm_config_cache=${scratch()('npm')}`];
  const built = statSync(WEIR).mtimeMs;
  for (const command of commands) {
    const ending = command.includes('weir run') ? ' --duration 0.1' : '';
    const job = background(...lab.command('switch', ...fresh, 'sh', '-c', command + ending));
    expect(await job.exited, job.stderr).toBe(0);
  }
  expect(statSync(WEIR).mtimeMs, 'the build, which others are using, was replaced').toBe(built);
  new Rig().script(screen.match(/(?<=```\n)flow .*?(?=```)/s)[0]);
});
