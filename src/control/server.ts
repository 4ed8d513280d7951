/** The control thread's loop. It has no event loop: it sleeps on the doorbell, and takes messages by hand. */
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { Arena } from '../memory/arena.js';
import { ROOT, Root } from '../memory/root.js';
import { type Calls, Controller } from './controller.js';
import { type Emit, type PackedError, packError } from './events.js';
import type { Settings } from './options.js';

export interface ControlTask {
  readonly memory: WebAssembly.Memory;
  readonly settings: Settings;
  readonly port: MessagePort;
}

export interface Request {
  readonly call: keyof Calls | 'close';
  readonly values: unknown[];
}

export type Answer = { readonly result: unknown } | { readonly error: PackedError };

function answer(calls: Calls, { call, values }: Request): Answer {
  try {
    return { result: (calls[call as keyof Calls] as (...values: unknown[]) => unknown)(...values) };
  } catch (error) {
    return { error: packError(error) };
  }
}

function announce(arena: Arena): void {
  Atomics.add(arena.i32, arena.word(ROOT, Root.answers), 1);
  Atomics.notify(arena.i32, arena.word(ROOT, Root.answers));
}

function loop(arena: Arena, controller: Controller, port: MessagePort): void {
  const calls = controller.calls();
  const doorbell = arena.word(ROOT, Root.doorbell);
  for (;;) {
    const rung = Atomics.load(arena.i32, doorbell);
    const busy = controller.queues.serve();
    const request: Request | undefined = receiveMessageOnPort(port)?.message;
    if (request?.call === 'close') return;
    if (request) {
      port.postMessage(answer(calls, request));
      announce(arena);
    }
    const patience = controller.housekeep();
    if (!busy && !request) Atomics.wait(arena.i32, doorbell, rung, patience);
  }
}

export function serve({ memory, settings, port }: ControlTask, emit: Emit): void {
  const arena = new Arena(memory);
  try {
    const controller = new Controller(arena, settings, emit);
    emit({ type: 'ready' });
    loop(arena, controller, port);
    controller.close();
  } catch (error) {
    emit({ type: 'failed', error: packError(error) });
  } finally {
    arena.publish(ROOT, Root.controlEnded, 1);
    announce(arena);
    port.close();
  }
}
