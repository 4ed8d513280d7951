import { get, put } from '../../memory/access.js';
import { Outlet, WorkerRecord } from '../../memory/worker-record.js';
import { type I32, load32 } from '../../wasm/expression.js';
import type { FunctionBuilder, Label, Local } from '../../wasm/function.js';

export const burstOf = (worker: I32): I32 => worker.add(WorkerRecord.burst.offset);

export function eachPacket(
  f: FunctionBuilder,
  list: I32,
  count: I32,
  body: (packet: Local, next: Label) => void,
): void {
  f.for(list, list.add(count.shl(2)), 4, (at, next) => body(f.let('packet', load32(at)), next));
}

/**
 * Sorts the burst into the worker's outlets, keeping its order, and returns how many it used. They are listed in
 * `usedOutlets`, and whoever empties one sets its count to 0.
 */
export function sortBurst(f: FunctionBuilder, worker: I32, count: I32, outletOf: (packet: I32) => I32): I32 {
  const used = f.let('used', 0);
  eachPacket(f, burstOf(worker), count, (packet) => {
    const number = f.let('number', outletOf(packet));
    const outlet = f.let('outlet', worker.add(number.mul(Outlet.SIZE)).add(WorkerRecord.outlets.offset));
    const held = f.let('held', get(outlet, Outlet.count));
    f.if(held.isZero(), () => {
      f.store(4, worker.add(used.shl(2)), WorkerRecord.usedOutlets.offset, number);
      used.increase(1);
    });
    f.store(4, outlet.add(held.shl(2)), Outlet.packets.offset, packet);
    put(f, outlet, Outlet.count, held.add(1));
  });
  return used;
}
