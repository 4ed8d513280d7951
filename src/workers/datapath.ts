/** The task that each thread of the pool runs for as long as the forwarder does. */
import { parentPort } from 'node:worker_threads';
import type { ThreadEvent } from '../control/events.js';
import { WorkerContext } from '../datapath/context.js';
import type { WorkerTask } from '../datapath/plan.js';
import { Worker } from '../datapath/worker.js';
import { nameThread, pinThread } from '../linux/thread.js';

const post = (event: ThreadEvent): void => parentPort?.postMessage(event);

export default function forward(task: WorkerTask): void {
  nameThread(task.plan.name);
  const worker = new Worker(
    new WorkerContext(task, (level, message) => post({ type: 'log', level, message })),
    task.plan,
  );
  pinThread(task.plan.cpu);
  post({ type: 'ready' });
  worker.run();
}
