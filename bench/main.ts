/** `npm run bench`: runs Weir and each peer in turn, several times, and prints the ratios of their medians. */

import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Command } from 'commander';
import { drawChart } from './chart.js';
import { describeMachine, formatResult, type Result, resultOf } from './report.js';
import type { Scratch, Workload } from './workload.js';
import { C_LOOP_WORKLOADS } from './workloads/c-loops.js';
import { CHURN_WORKLOADS } from './workloads/churn.js';
import { CLOSED_LOOP_WORKLOADS } from './workloads/closed-loop.js';
import { EXACT_WORKLOADS } from './workloads/exact.js';
import { FIREWALL_WORKLOADS } from './workloads/firewall.js';
import { HOST_WORKLOADS } from './workloads/hosts.js';
import { LIVE_QOS_WORKLOADS } from './workloads/live-qos.js';
import { LOADING_WORKLOADS } from './workloads/loading.js';
import { QOS_WORKLOADS } from './workloads/qos.js';
import { RUNTIME_WORKLOADS } from './workloads/runtime.js';
import { THREAD_WORKLOADS } from './workloads/threads.js';

/** Those of the chart. */
const FORWARDING = [
  ...EXACT_WORKLOADS,
  ...C_LOOP_WORKLOADS,
  ...FIREWALL_WORKLOADS,
  ...CLOSED_LOOP_WORKLOADS,
  ...HOST_WORKLOADS,
  ...THREAD_WORKLOADS,
  ...CHURN_WORKLOADS,
];

const WORKLOADS: Workload[] = [
  ...FORWARDING,
  ...RUNTIME_WORKLOADS,
  ...LOADING_WORKLOADS,
  ...QOS_WORKLOADS,
  ...LIVE_QOS_WORKLOADS,
];

function lacks(need: string): boolean {
  if (need === 'root') return process.getuid?.() !== 0;
  return need === 'data' ? !process.env.WEIR_DATA : spawnSync('sh', ['-c', 'command -v "$0"', need]).status !== 0;
}

async function measure(workload: Workload, rounds: number, samples: number): Promise<Result> {
  const folder = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  const file: Scratch = (name, content) => {
    if (content !== undefined) writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
  try {
    const { weir, peer } = workload.prepare(file);
    const [ours, theirs]: number[][] = [[], []];
    for (let round = 0; round < rounds; round++) {
      ours.push(...(await weir(samples)));
      if (peer && !workload.slowStart) theirs.push(...(await peer(samples)));
      else if (peer && round === (rounds - 1) >> 1) theirs.push(...(await peer(samples * rounds)));
    }
    return resultOf(workload, ours, theirs);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const program = new Command('npm run bench --')
  .argument('[names...]', `workloads, or the starts of their names: ${WORKLOADS.map(({ name }) => name).join(', ')}`)
  .option('--rounds <n>', 'how often each contender is started', Number, 3)
  .option('--samples <n>', 'measurements in each round', Number, 2)
  .option('--json <file>', 'where the results go', 'bench/results/latest.json')
  .option('--chart <file>', 'where their chart goes', 'bench/results/latest.svg')
  .parse();
const { rounds, samples, json, chart } = program.opts();
const chosen = WORKLOADS.filter(
  ({ name }) => program.args.length === 0 || program.args.some((start) => name.startsWith(start)),
);
if (chosen.length === 0) program.error('no workload has such a name: see --help');

// Extra certificates, which Weir has no use for, would add a tenth of a second to each start of Node.
delete process.env.NODE_EXTRA_CA_CERTS;

const machine = describeMachine();
console.log(`${machine}\n`);
const results: Result[] = [];
for (const workload of chosen) {
  const missing = workload.needs.filter(lacks).map((need) => (need === 'data' ? 'WEIR_DATA' : need));
  try {
    if (missing.length > 0) console.log(`${workload.title}\n  skipped: needs ${missing.join(' and ')}`);
    else {
      results.push(await measure(workload, workload.rounds ?? rounds, samples));
      console.log(formatResult(results[results.length - 1]));
    }
  } catch (error) {
    console.log(`${workload.title}\n  FAILED: ${error}`);
    process.exitCode = 1;
  }
}
for (const path of [json, chart]) mkdirSync(dirname(path), { recursive: true });
const charted = results.filter((result) => FORWARDING.some(({ name }) => name === result.name));
writeFileSync(chart, drawChart(machine, charted));
writeFileSync(json, `${JSON.stringify({ machine, results }, null, 2)}\n`);
