import { accessSync, constants, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import { Forwarder } from '../api/index.js';
import { captureFiles, MAX_QUEUE_FRAMES, MAX_QUEUES } from '../control/options.js';
import { MAX_WORKERS } from '../memory/worker-record.js';
import { checkOutputs, fileError } from '../ports/files.js';
import { toPortSpec } from '../ports/spec.js';
import { cpuList, repeated, seconds, wholeNumber } from './arguments.js';
import { ExitStatus, log, runFile } from './output.js';
import { summarise } from './summary.js';

interface RunOptions {
  port: string[];
  rules?: string[];
  workers?: number;
  ioWorkers?: number;
  cpus?: number[];
  queues?: number;
  queueFrames?: number;
  duration?: number;
  statsJson?: string;
}

const LONGEST_TIMER = 2 ** 31 - 1;

/** Finds out now, and not after an hour's run, whether a file can be written. */
function checkWritable(path: string): void {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isDirectory()) throw Object.assign(new Error(), { code: 'EISDIR' });
    accessSync(stats ? path : dirname(path), constants.W_OK);
  } catch (error) {
    throw fileError('write', path, error);
  }
}

function after(milliseconds: number, then: () => void): void {
  const step = Math.min(milliseconds, LONGEST_TIMER);
  setTimeout(() => (step < milliseconds ? after(milliseconds - step, then) : then()), step).unref();
}

/** Forwards until something says to stop. A second signal ends the process at once. */
async function forward(forwarder: Forwarder, duration?: number): Promise<void> {
  let finish = (): void => {};
  const finished = new Promise<void>((resolve, reject) => {
    finish = resolve;
    forwarder.on('drained', resolve).on('error', reject);
  });
  process.once('SIGINT', finish).once('SIGTERM', finish);
  await Promise.race([forwarder.start(), finished]);
  log('info', 'ready');
  if (duration !== undefined) after(duration * 1000, finish);
  await finished;
  await forwarder.stop();
}

function report(forwarder: Forwarder, statsJson?: string): void {
  const [statistics, rules] = [forwarder.statistics(), forwarder.flow.counts()];
  log('info', summarise(forwarder.ports(), statistics, rules));
  if (!statsJson) return;
  try {
    writeFileSync(statsJson, `${JSON.stringify({ ...statistics, rules })}\n`);
  } catch (error) {
    throw fileError('write', statsJson, error);
  }
}

async function run({ port, rules = [], duration, statsJson, ...layout }: RunOptions): Promise<void> {
  const ports = port.map(toPortSpec);
  checkOutputs(
    [...rules, ...captureFiles(ports, 'rx')],
    [...captureFiles(ports, 'tx'), ...(statsJson ? [statsJson] : [])],
  );
  if (statsJson) checkWritable(statsJson);

  const forwarder = await Forwarder.open({ ports, ...layout });
  forwarder.on('log', ({ level, message }) => {
    log(level, message);
    if (level === 'error') process.exitCode = ExitStatus.failure;
  });
  try {
    if (!rules.every((file) => runFile(forwarder, file, false))) {
      process.exitCode = ExitStatus.failure;
      return;
    }
    for (const { id, spec, mode, mtu } of forwarder.ports())
      log('info', `port ${id} is ${spec}: ${mode}${mtu ? `, MTU ${mtu}` : ''}`);
    log(
      'info',
      forwarder
        .workers()
        .map(({ name, cpu }) => `${name.replace('weir-', '')} on CPU ${cpu}`)
        .join(', '),
    );
    await forward(forwarder, duration);
    report(forwarder, statsJson);
  } finally {
    await forwarder.close();
  }
}

export function addRun(program: Command): void {
  program
    .command('run')
    .description('forward packets between ports')
    .requiredOption('--port <spec...>', 'tap:NAME, xdp:IFACE, pcap:rx=FILE,tx=FILE[,loop] or null; numbered from 0')
    .option('--rules <file>', "a script in testpmd's language, run before the first packet; may be repeated", repeated)
    .option('--workers <n>', 'workers that apply rules (default: to suit the cores)', wholeNumber(1, MAX_WORKERS))
    .option(
      '--io-workers <n>',
      'workers that only receive and transmit; 0 is run to completion',
      wholeNumber(0, MAX_WORKERS),
    )
    .option('--cpus <list>', 'CPUs for the workers, I/O workers first, such as 1,4-6', cpuList)
    .option('--queues <n>', 'queues for each port (default: 16)', wholeNumber(1, MAX_QUEUES))
    .option(
      '--queue-frames <n>',
      'packets that traffic managers may hold, over all ports',
      wholeNumber(64, MAX_QUEUE_FRAMES),
    )
    .option('--duration <seconds>', 'stop after forwarding for this long', seconds)
    .option('--stats-json <file>', 'write the final statistics there')
    .action(run);
}
