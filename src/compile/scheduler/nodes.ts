/** The rings of waiting children that each node has, and the alarms that put nodes back into them. */
import { get, put } from '../../memory/access.js';
import { Alarm, Node, Scheduler, Status, Trait, TreeImage } from '../../qos/scheduler-records.js';
import { type I32, type I64, i32, load32 } from '../../wasm/expression.js';
import type { Callee, FunctionBuilder } from '../../wasm/function.js';
import type { ModuleBuilder } from '../../wasm/module.js';
import { committedAt } from './shapers.js';

export const hasTrait = (node: I32, trait: number): I32 => get(node, Node.traits).and(trait);
export const hasStatus = (node: I32, status: number): I32 => get(node, Node.status).and(status);
export const setStatus = (f: FunctionBuilder, node: I32, on: number, off = 0): void =>
  put(f, node, Node.status, get(node, Node.status).and(~off).or(on));
export const bandAt = (node: I32, band: I32): I32 => node.add(band.shl(2)).add(Node.bands.offset);
export const firstAlarm = (scheduler: I32): I32 => get(get(scheduler, Scheduler.tree), TreeImage.alarms);

const precedes = (time: I64, order: I32, alarm: I32): I32 =>
  time
    .lt(get(alarm, Alarm.time))
    .or(time.eq(get(alarm, Alarm.time)).and(order.sub(get(alarm, Alarm.order)).ltSigned(0)));

/** `kind` is the status that the node has until then. It is kept in the low bits of the node's address. */
export function setAlarm(f: FunctionBuilder, scheduler: I32, node: I32, kind: number, time: I64): void {
  const [heap, hole] = [f.let('heap', firstAlarm(scheduler)), f.let('hole', get(scheduler, Scheduler.alarms))];
  const at = (index: I32): I32 => heap.add(index.mul(Alarm.SIZE));
  const above = hole.sub(1).shr(1);
  put(f, scheduler, Scheduler.alarms, hole.add(1));
  f.block((placed) =>
    f.while(hole, () => {
      placed.goIf(get(at(above), Alarm.time).le(time));
      f.copy(at(hole), 0, at(above), 0, Alarm.SIZE);
      hole.set(above);
    }),
  );
  put(f, at(hole), Alarm.time, time);
  put(f, at(hole), Alarm.order, get(scheduler, Scheduler.order));
  put(f, at(hole), Alarm.node, node.or(kind));
  put(f, scheduler, Scheduler.order, get(scheduler, Scheduler.order).add(1));
  setStatus(f, node, kind);
}

function removeFirstAlarm(f: FunctionBuilder, scheduler: I32): void {
  const [heap, count] = [f.let('heap', firstAlarm(scheduler)), f.let('count', get(scheduler, Scheduler.alarms).sub(1))];
  const [last, hole] = [f.let('last', heap.add(count.mul(Alarm.SIZE))), f.let('hole', heap)];
  const before = (a: I32, b: I32): I32 => precedes(get(a, Alarm.time), get(a, Alarm.order), b);
  put(f, scheduler, Scheduler.alarms, count);
  f.block((placed) =>
    f.loop((again) => {
      const child = f.let('child', hole.add(hole.sub(heap)).add(Alarm.SIZE));
      placed.goIf(child.ge(last));
      f.if(
        child
          .add(Alarm.SIZE)
          .lt(last)
          .and(before(child.add(Alarm.SIZE), child)),
        () => child.increase(Alarm.SIZE),
      );
      placed.goIf(before(last, child));
      f.copy(hole, 0, child, 0, Alarm.SIZE);
      hole.set(child);
      again.go();
    }),
  );
  f.copy(hole, 0, last, 0, Alarm.SIZE);
}

/** Puts a node last in the band that its priority and its committed rate give it. */
function link(f: FunctionBuilder, scheduler: I32, node: I32): void {
  const band = f.let('band', get(node, Node.priority).shl(1).or(1));
  f.if(hasTrait(node, Trait.committed), () => {
    const time = committedAt(f, node);
    f.if(
      time.le(get(scheduler, Scheduler.clock)),
      () => band.increase(-1),
      () =>
        f.if(hasStatus(node, Status.promoting).isZero(), () => setAlarm(f, scheduler, node, Status.promoting, time)),
    );
  });
  const parent = f.let('parent', get(node, Node.parent));
  const [first, last] = [f.let('first', node), f.let('last', node)];
  f.if(
    get(parent, Node.work).and(i32(1).shl(band)),
    () => {
      first.set(load32(bandAt(parent, band)));
      last.set(get(first, Node.previous));
    },
    () => f.store(4, bandAt(parent, band), 0, node),
  );
  put(f, node, Node.next, first);
  put(f, node, Node.previous, last);
  put(f, last, Node.next, node);
  put(f, first, Node.previous, node);
  put(f, parent, Node.work, get(parent, Node.work).or(i32(1).shl(band)));
  put(f, node, Node.band, band);
  setStatus(f, node, Status.linked);
}

function unlink(f: FunctionBuilder, node: I32): void {
  const [parent, band] = [f.let('parent', get(node, Node.parent)), f.let('band', get(node, Node.band))];
  const [next, previous] = [f.let('next', get(node, Node.next)), f.let('previous', get(node, Node.previous))];
  put(f, previous, Node.next, next);
  put(f, next, Node.previous, previous);
  f.if(load32(bandAt(parent, band)).eq(node), () => f.store(4, bandAt(parent, band), 0, next));
  f.if(next.eq(node), () => put(f, parent, Node.work, get(parent, Node.work).xor(i32(1).shl(band))));
  setStatus(f, node, 0, Status.linked);
}

export type NodeFunctions = Record<'activate' | 'deactivate' | 'reband' | 'ringAlarm', Callee>;

export function defineNodes(module: ModuleBuilder): NodeFunctions {
  // A node is linked while it has work and nothing holds it back, so a change spreads upwards as far as it matters.
  const activate = module.function('activate', ['scheduler', 'node'], (f, scheduler, node) => {
    const held = hasStatus(node, Status.linked | Status.parked).or(hasTrait(node, Trait.suspended));
    f.while(held.isZero().and(get(node, Node.work).ne(0)), () => {
      link(f, scheduler, node);
      node.set(get(node, Node.parent));
    });
  });
  const deactivate = module.function('deactivate', ['node'], (f, node) =>
    f.loop((again) => {
      unlink(f, node);
      node.set(get(node, Node.parent));
      again.goIf(get(node, Node.work).isZero().and(hasStatus(node, Status.linked)));
    }),
  );
  const reband = module.function('reband', ['scheduler', 'node'], (f, scheduler, node) => {
    unlink(f, node);
    link(f, scheduler, node);
  });
  const ringAlarm = module.function('ringAlarm', ['scheduler'], (f, scheduler) => {
    const entry = f.let('entry', get(firstAlarm(scheduler), Alarm.node));
    const [node, kind] = [f.let('node', entry.and(~7)), f.let('kind', entry.and(7))];
    removeFirstAlarm(f, scheduler);
    put(f, node, Node.status, get(node, Node.status).xor(kind));
    f.if(
      hasStatus(node, Status.linked),
      () => f.if(get(node, Node.band).and(1), () => f.call(reband, scheduler, node)),
      () => f.call(activate, scheduler, node),
    );
  });
  return { activate, deactivate, reband, ringAlarm };
}
