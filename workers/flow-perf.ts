/** One of the threads of `weir flow-perf`: it inserts its share of the rules, and on a signal deletes them. */
import { parentPort, workerData } from 'node:worker_threads';
import { type LoadTask, RuleLoad } from '../src/api/flow/rule-load.js';
import { attach } from '../src/api/index.js';

const task: LoadTask = workerData;
const attachment = attach(task.forwarder);
const load = new RuleLoad(attachment.flow, task);

parentPort?.on('message', (phase: 'insert' | 'remove') => {
  load[phase]();
  parentPort?.postMessage('done');
  if (phase === 'insert') return;
  attachment.detach();
  parentPort?.close();
});
parentPort?.postMessage('ready');
