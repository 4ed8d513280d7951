/** Runs the built command as a user would. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { IN_GUEST, patience } from './pace.js';
import { scratch } from './scratch.js';

export const WEIR = fileURLToPath(new URL('../../dist/bundle/weir.cjs', import.meta.url));
export const example = (name) => fileURLToPath(new URL(`../../examples/${name}`, import.meta.url));

export function weir(...words) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [WEIR, ...words], {
    encoding: 'utf8',
    timeout: patience(50_000),
    maxBuffer: 2 ** 28,
  });
  return { status, stdout, stderr };
}

export const total = (counts) => Object.values(counts).reduce((a: number, b: number) => a + b, 0);

/** Every packet is accounted for, and every frame is back in the pool. */
export function expectBalanced({ ports, drops, queued, frames, injected, delivered, copies }) {
  const all = (counter) => total(ports.map((port) => port[counter]));
  expect(all('rxPackets') + injected + copies).toBe(all('txPackets') + delivered + total(drops));
  expect(queued).toBe(0);
  expect(frames.free).toBe(frames.total);
}

function readStatistics(path) {
  const statistics = JSON.parse(readFileSync(path, 'utf8'));
  expectBalanced(statistics);
  return statistics;
}

/** `weir run`, to its end. */
export function run(...words) {
  const path = scratch()('stats.json');
  const result = weir('run', ...words, '--stats-json', path);
  expect(result.status, result.stderr).toBe(0);
  return { ...result, statistics: readStatistics(path) };
}

export async function until(condition, what = String(condition), milliseconds = 10_000) {
  for (const deadline = Date.now() + patience(milliseconds); !(await condition()); ) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}

/** Starts a program that ends with the test at the latest. */
export function background(program, words, options = {}) {
  const child = spawn(program, words, options);
  const job = {
    child,
    stdout: '',
    stderr: '',
    exited: once(child, 'close').then(([status]) => status),
    async says(text) {
      const said = () => (job.stdout + job.stderr).includes(text);
      await until(() => said() || child.stderr.closed).catch(() => {});
      expect(job.stdout + job.stderr).toContain(text);
    },
  };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].on('data', (text) => {
      job[stream] += text;
    });
  }
  onTestFinished(() => (child.kill('SIGKILL') ? job.exited : undefined));
  return job;
}

/** `weir run`, in a lab's switch if one is given. Resolves when it is ready. */
export async function start(words, lab?, command = [process.execPath, WEIR]) {
  const path = scratch()('stats.json');
  // A guest takes seconds to load the kernel path, so there only the tests that ask for it have it.
  const hairpin = IN_GUEST && !words.includes('--hairpin') ? ['--hairpin', 'off'] : [];
  const all = [...command, 'run', ...words, ...hairpin, '--stats-json', path];
  const job = lab ? background(...lab.command('switch', ...all)) : background(all[0], all.slice(1));
  await job.says('weir: ready');
  return Object.assign(job, {
    async stop(signal = 'SIGTERM', status = 0) {
      job.child.kill(signal);
      expect(await job.exited, job.stderr).toBe(status);
      return readStatistics(path);
    },
  });
}
