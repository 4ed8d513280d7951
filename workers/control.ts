/** The control thread. */
import { parentPort, workerData } from 'node:worker_threads';
import { type ControlTask, serve } from '../src/control/server.js';
import { nameThread } from '../src/linux/thread.js';

nameThread('weir-control');
void serve(workerData as ControlTask, (event) => parentPort?.postMessage(event));
