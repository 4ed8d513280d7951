/** The control thread's loop. It sleeps on the doorbell, and takes messages by hand. */

import { setImmediate } from 'node:timers/promises';
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { threadId } from '../linux/thread.js';
import { Arena } from '../memory/arena.js';
import { ROOT, Root } from '../memory/root.js';
import { Controller } from './controller.js';
import { type Emit, packError, type Request } from './events.js';
import type { Settings } from './options.js';

export interface ControlTask {
  readonly memory: WebAssembly.Memory;
  readonly settings: Settings;
  readonly port: MessagePort;
}

/** Requests that are about the line itself, and get no answer. `attach` brings the port of another thread. */
export type LineRequest = 'attach' | 'detach' | 'close';

/** Node frees a closed message port only in its event loop, so that gets a turn after this many of ours. */
const TURNS_TO_A_YIELD = 1024;

function announce(arena: Arena): void {
  Atomics.add(arena.i32, arena.word(ROOT, Root.answers), 1);
  Atomics.notify(arena.i32, arena.word(ROOT, Root.answers));
}

async function loop(arena: Arena, controller: Controller, ports: Set<MessagePort>): Promise<void> {
  const doorbell = arena.word(ROOT, Root.doorbell);
  for (let turn = 1; ; turn++) {
    if (turn % TURNS_TO_A_YIELD === 0) await setImmediate();
    const rung = Atomics.load(arena.i32, doorbell);
    let busy = controller.engine.serve();
    for (const port of ports) {
      const request: Request | undefined = receiveMessageOnPort(port)?.message;
      if (!request) continue;
      busy = true;
      if (request.call === 'close') return;
      if (request.call === 'attach') ports.add(request.values[0] as MessagePort);
      else if (request.call === 'detach') ports.delete(port) && port.close();
      else port.postMessage(controller.answer(request));
      controller.threads = ports.size;
      announce(arena);
    }
    const patience = controller.housekeep(busy);
    if (!busy && patience > 0) Atomics.wait(arena.i32, doorbell, rung, patience);
  }
}

export async function serve({ memory, settings, port }: ControlTask, emit: Emit): Promise<void> {
  const arena = new Arena(memory);
  const ports = new Set([port]);
  arena.publish(ROOT, Root.controlThread, threadId());
  try {
    const controller = new Controller(arena, settings, emit);
    emit({ type: 'ready' });
    await loop(arena, controller, ports);
    controller.close();
  } catch (error) {
    emit({ type: 'failed', error: packError(error) });
  } finally {
    arena.publish(ROOT, Root.controlEnded, 1);
    announce(arena);
    for (const each of ports) each.close();
  }
}
