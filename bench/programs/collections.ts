/**
 * Forwards for some seconds on one worker, and prints how many garbage collections that had.
 *
 *     collections.ts SECONDS RULES PORT...
 */

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { MessageChannel, Worker } from 'node:worker_threads';
import { Forwarder } from '../../src/api/forwarder.js';
import { runScript } from '../../src/command/script.js';
import { ensure } from '../measure.js';

const [, , seconds, rules, ...ports] = process.argv;

// The worker is started by hand, which only the source's types allow.
const weir = await Forwarder.open({ ports, workers: 1, hairpin: 'off' });
try {
  ensure(runScript(weir, { file: rules }).length === 0, 'the rules were refused');
  const { connection } = weir.client;
  const [{ port1, port2: parts }, { port1: line, port2: orders }] = [new MessageChannel(), new MessageChannel()];
  const workerData = {
    ...connection.call('briefWorker', 0, port1, line),
    memory: connection.arena.memory,
    parts,
    orders,
  };
  const worker = new Worker(new URL('watched-worker.cjs', import.meta.url), {
    workerData,
    transferList: [parts, orders],
    execArgv: [],
  });
  await once(worker, 'message');
  connection.call('start');
  console.log('weir: ready');
  await sleep(Number(seconds) * 1000);
  connection.call('stop');
  const [collections] = await once(worker, 'message');
  ensure(weir.statistics().ports[1].txPackets > 100_000 * Number(seconds), 'too little was forwarded');
  console.log(`collections: ${collections}`);
} finally {
  await weir.close();
}
