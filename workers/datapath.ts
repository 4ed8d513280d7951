/** The task that each thread of the pool runs for as long as the forwarder does. */

import { parentPort } from 'node:worker_threads';
import { collectGarbage } from '../src/codegen/wasm/garbage.js';
import type { ThreadEvent } from '../src/control/events.js';
import { WorkerContext } from '../src/datapath/context.js';
import type { WorkerTask } from '../src/datapath/plan.js';
import { Worker } from '../src/datapath/worker.js';
import { nameThread, pinThread, threadId } from '../src/linux/thread.js';
import { WorkerRecord, WorkerState } from '../src/memory/worker-record.js';

const post = (event: ThreadEvent): void => parentPort?.postMessage(event);

let hasWorked = false;

/** It throws if it cannot start, and returns the message of a fault that came later. */
export default function forward(task: WorkerTask): string | undefined {
  // What a predecessor on this thread has left.
  if (hasWorked) collectGarbage();
  hasWorked = true;
  nameThread(task.plan.name);
  const context = new WorkerContext(task, (level, message) => post({ type: 'log', level, message }));
  const worker = new Worker(context, task);
  const become = (state: number): void => context.arena.publish(context.worker, WorkerRecord.state, state);
  pinThread(task.plan.cpu);
  context.arena.publish(context.worker, WorkerRecord.thread, threadId());
  become(WorkerState.running);
  post({ type: 'ready', worker: task.plan.name });
  try {
    worker.run();
    become(WorkerState.finished);
    return undefined;
  } catch (error) {
    become(WorkerState.failed);
    return (error as Error).message;
  } finally {
    for (const line of [task.parts, task.orders]) line.close();
  }
}
