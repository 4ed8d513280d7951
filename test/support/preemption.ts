/**
 * Races without luck. One thread plays two: the first is stopped at a chosen access to shared memory, the second runs from
 * start to end, and the first goes on. A scenario is repeated until every such place has had its turn.
 */

import { MessageChannel } from 'node:worker_threads';
import wabt from 'wabt';
import { instantiate, optimise } from '../../src/codegen/wasm/module.js';
import { actionPart } from '../../src/compile/parts.js';
import { WorkerContext } from '../../src/datapath/context.js';
import { Dispatcher, Pipeline } from '../../src/datapath/sinks.js';

const ATOMICS = ['load', 'store', 'add', 'sub', 'and', 'or', 'exchange', 'compareExchange', 'notify'];
const originals = new WeakMap();
let [second, stepsLeft] = [undefined, -1];

/** A place where the first thread can be stopped. */
export function step() {
  if (!second || stepsLeft-- !== 0) return 0;
  const body = second;
  second = undefined;
  body();
  return 0;
}

/** The same array, with a step before each access. */
export function watched(array) {
  const stepAt = (key) => /^\d+$/.test(String(key)) && step();
  const proxy = new Proxy(array, {
    get(_, key) {
      stepAt(key);
      return typeof array[key] === 'function' ? array[key].bind(array) : array[key];
    },
    set(_, key, value) {
      stepAt(key);
      return Reflect.set(array, key, value);
    },
  });
  originals.set(proxy, array);
  return proxy;
}

export const watchedArena = (arena) =>
  Object.assign(Object.create(arena), { i32: watched(arena.i32), u32: watched(arena.u32) });

function race(first, other) {
  second = other;
  first();
  if (!second) return;
  second = undefined;
  other();
}

/** Runs a scenario once for each place. The scenario sets its scene, calls `race(first, second)` and checks the outcome. */
export function eachPreemption(scenario) {
  const real = Object.fromEntries(ATOMICS.map((name) => [name, Atomics[name]]));
  for (const name of ATOMICS)
    Atomics[name] = (array, ...values) => {
      if (originals.has(array)) step();
      return real[name](originals.get(array) ?? array, ...values);
    };
  try {
    let places = 0;
    do {
      stepsLeft = places++;
      scenario(race);
    } while (stepsLeft < 0);
    if (places === 1) throw new Error('the first thread has no place to be stopped at');
  } finally {
    second = undefined;
    Object.assign(Atomics, real);
  }
}

/** Gives a rig's worker the code of a rule's actions with a step before each write. The import for copies carries the call. */
export async function watchActions(rig, id) {
  const { rules } = rig.controller.engine;
  const { actions, actionSlot } = rules.shapeOf(rules.get(0, id));
  const [assembler, features] = [await wabt(), { threads: true }];
  const text = assembler
    .readWasm(actionPart(actions), features)
    .toText({})
    .replace(/^ *\w+\.(atomic\.rmw|(atomic\.)?store)/gm, 'i32.const 0 call 0 drop $&');
  const program = optimise(assembler.parseWat('watched', text, features).toBinary({}).buffer);
  const { runtime, arena } = rig.context;
  runtime.installParts();
  const { run } = instantiate(program, { memory: arena.memory, copyPacket: step });
  runtime.table.set(actionSlot, run);
}

/** For a rig with two workers, a `send` that goes through the second. */
export function secondWorker(rig) {
  const { connection } = rig.weir.client;
  const { port1, port2: parts } = new MessageChannel();
  const task = { ...connection.call('briefWorker', 1, port1), memory: connection.arena.memory, parts, replaying: true };
  const [twin, context] = [Object.create(rig), new WorkerContext(task, () => {})];
  const outputs = [0, 1].map((port) => ({ transmit: (list, count) => twin.collect(port, list, count) }));
  Object.assign(twin, { context, pipeline: new Pipeline(context, new Dispatcher(context, outputs, [])) });
  return (packets) => {
    const sent = twin.send(packets);
    context.frames.shrink();
    return sent;
  };
}
