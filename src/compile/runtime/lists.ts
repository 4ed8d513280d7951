import { type I32, type I64, load32, load64, max } from '../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../codegen/function.js';
import { load128 } from '../../codegen/vector.js';
import { get, put } from '../../memory/access.js';
import { Packet } from '../../memory/packet.js';
import { Outlet, WorkerRecord } from '../../memory/worker-record.js';
import { wireLength } from '../packet/metadata.js';

export const burstOf = (worker: I32): I32 => worker.add(WorkerRecord.burst.offset);

export function eachPacket(
  f: FunctionBuilder,
  list: I32,
  count: I32,
  body: (packet: Local, next: Label) => void,
): void {
  f.for(list, list.add(count.shl(2)), 4, (at, next) => body(f.let('packet', load32(at)), next));
}

/** Four handles at a time, so the target needs room for three more. */
export function copyList(f: FunctionBuilder, to: I32, from: I32, count: I32): void {
  f.for(0, count.shl(2), 16, (at) => f.store128(to.add(at), 0, load128(from.add(at))));
}

/**
 * Whether all packets of the burst are alike in their ports, stage and queue, as they mostly are. Then what is decided for
 * the first holds for all. The result is 0 if not, and otherwise greater than the length of any of them.
 */
export function surveyBurst(f: FunctionBuilder, worker: I32, count: I32): I32 {
  const first = f.let('first', load32(burstOf(worker)));
  const routeOf = (packet: I32): I64 => load64(packet, Packet.txPort.offset);
  const [route, port, longest] = [
    f.let('route', routeOf(first)),
    f.let('port', get(first, Packet.rxPort)),
    f.let('longest', 0),
  ];
  const bound = f.let('bound', 0);
  f.block((different) => {
    eachPacket(f, burstOf(worker), count, (packet) => {
      different.goIf(routeOf(packet).ne(route));
      different.goIf(get(packet, Packet.rxPort).ne(port));
      longest.set(max(f.let('length', wireLength(packet)), longest));
    });
    bound.set(longest.add(1));
  });
  return bound;
}

export const outletAt = (worker: I32, number: I32): I32 =>
  worker.add(number.mul(Outlet.SIZE)).add(WorkerRecord.outlets.offset);

/**
 * Sorts the burst into the worker's outlets, keeping its order, and returns how many it used. They are listed in
 * `usedOutlets`, and whoever empties one sets its count to 0.
 */
export function sortBurst(f: FunctionBuilder, worker: I32, count: I32, outletOf: (packet: I32) => I32): I32 {
  const used = f.let('used', 0);
  eachPacket(f, burstOf(worker), count, (packet) => {
    const number = f.let('number', outletOf(packet));
    const outlet = f.let('outlet', outletAt(worker, number));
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
