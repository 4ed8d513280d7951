/**
 * A burst's way through the switch, the ingress rules, the Rx queues and the egress rules. This code is the same for
 * all rule sets: it gathers the packets that are in one group, and calls the parts that the group's records name.
 */

import { GroupRecord, List, NO_RULE_SINCE_PASSTHRU, RuleRecord, TableRecord } from '../../classify/records.js';
import type { Direction } from '../../flow/shape.js';
import { get, put, tally } from '../../memory/access.js';
import { Extras, Flag, Packet, Stage } from '../../memory/packet.js';
import { Port, ROOT, Root, Rulebook } from '../../memory/root.js';
import { PortCounters, WorkerRecord } from '../../memory/worker-record.js';
import { atomicLoad32, type I32, i32, load32, select } from '../../wasm/expression.js';
import type { Callee, FunctionBuilder, Label } from '../../wasm/function.js';
import type { ModuleBuilder } from '../../wasm/module.js';
import { packetAt, winnerAt } from '../key.js';
import { extrasOf, firstGroup, portAt } from '../metadata.js';
import { burstOf, eachPacket } from './lists.js';

/** `fallback` is for the packets that the ingress rules gave no queue. */
type Step = Direction | 'fallback';

const FIRST_GROUP: Record<Step, (book: I32, packet: I32) => I32> = {
  fallback: (book, packet) => firstGroup(book, get(packet, Packet.rxPort), 'fallback'),
  transfer: (book) => get(book, Rulebook.transfer),
  ingress: (book, packet) => firstGroup(book, get(packet, Packet.rxPort), 'ingress'),
  egress: (book, packet) => firstGroup(book, get(packet, Packet.txPort), 'egress'),
};

/** The stages of the packets that meet each direction's rules. */
const STAGES: Record<Step, [first: number, last: number]> = {
  fallback: [Stage.transfer, Stage.ingress],
  transfer: [Stage.injected, Stage.transfer],
  ingress: [Stage.transfer, Stage.ingress],
  egress: [Stage.injected, Stage.egress],
};

const inStages = (packet: I32, first: number, last: number): I32 =>
  get(packet, Packet.stage)
    .sub(first)
    .le(last - first);

export const countersAt = (worker: I32, port: I32): I32 =>
  worker.add(port.mul(PortCounters.SIZE)).add(WorkerRecord.ports.offset);

function noteRules(f: FunctionBuilder, worker: I32, group: I32, stop: I32): void {
  f.for(worker, stop, 4, (place, next) => {
    const rule = f.let('rule', winnerAt(place));
    next.goIf(rule.le(NO_RULE_SINCE_PASSTHRU).or(rule.eq(get(get(group, GroupRecord.owner), GroupRecord.miss))));
    const extras = extrasOf({ f, worker, packet: f.let('packet', packetAt(place)) });
    put(f, extras, Extras.rulePort, get(rule, RuleRecord.port).add(1));
    put(f, extras, Extras.rule, get(rule, RuleRecord.id));
  });
}

/** Finds the winner for each packet of the batch in one group, and runs its actions. */
function defineVisit(module: ModuleBuilder, installParts: Callee, visited?: Callee): Callee {
  return module.function('visit', ['worker', 'group', 'stop'], (f, worker, group, stop) => {
    // A part is posted before any record names it, so the worker need never be waited for.
    const catchUp = (): void =>
      f.if(atomicLoad32(ROOT, Root.parts.offset).ne(get(worker, WorkerRecord.parts)), () => f.call(installParts));

    put(f, worker, WorkerRecord.group, group);
    const tables = f.let('tables', atomicLoad32(group, GroupRecord.tables.offset));
    f.if(tables, () => {
      catchUp();
      f.for(tables, tables.add(get(tables, List.count).shl(2)), 4, (at) => {
        const table = f.let('table', load32(at, List.entries.offset));
        f.discard(module.callSlot(get(table, TableRecord.matcher), worker, table, stop));
      });
    });
    catchUp();
    f.if(get(ROOT, Root.tap), () => noteRules(f, worker, group, stop));
    if (visited) f.for(worker, stop, 4, (at) => f.call(visited, packetAt(at), winnerAt(at)));
    const place = f.let('place', worker);
    f.while(place.lt(stop), () => {
      const actions = f.let('actions', get(winnerAt(place), RuleRecord.actions));
      f.if(
        actions,
        () => place.set(module.callSlot(actions, worker, place, stop)),
        () => place.increase(4),
      );
    });
  });
}

/** Visits the first group that any packet wants, with all that want it. Returns whether some packet wants another. */
function round(f: FunctionBuilder, visit: Callee, worker: I32, groupOf: (packet: I32) => I32, again = false): I32 {
  const [chosen, others, stop] = [f.let('chosen', 0), f.let('others', 0), f.let('stop', worker)];
  eachPacket(f, burstOf(worker), get(worker, WorkerRecord.count), (packet, next) => {
    const group = f.let('group', groupOf(packet));
    next.goIf(group.isZero());
    chosen.set(select(chosen, chosen, group));
    f.if(group.ne(chosen), () => {
      put(f, packet, Packet.group, group);
      others.set(1);
      next.go();
    });
    put(f, packet, Packet.group, 0);
    f.store(4, stop, WorkerRecord.batch.offset, packet);
    const miss = f.let('miss', get(get(group, GroupRecord.owner), GroupRecord.miss));
    if (again)
      miss.set(
        select(miss.isZero().and(get(packet, Packet.flags).and(Flag.passed).ne(0)), i32(NO_RULE_SINCE_PASSTHRU), miss),
      );
    f.store(4, stop, WorkerRecord.winners.offset, miss);
    stop.increase(4);
  });
  put(f, worker, WorkerRecord.jumped, others);
  f.if(chosen, () => f.call(visit, worker, chosen, stop));
  return get(worker, WorkerRecord.jumped);
}

/** Counts a packet in its Rx queue, and delivers it if the application has claimed that. */
function enqueue(f: FunctionBuilder, worker: I32, packet: I32, next: Label): void {
  next.goIf(inStages(packet, Stage.transfer, Stage.queued).isZero());
  const [port, queue] = [f.let('port', get(packet, Packet.rxPort)), f.let('queue', get(packet, Packet.queue))];
  tally(
    f,
    f.let('counter', get(countersAt(worker, port), PortCounters.queuePackets).add(queue.shl(3))),
    { offset: 0 },
    1,
  );
  const claims = f.let('claims', get(portAt(port), Port.claims));
  next.goIf(claims.isZero());
  const claim = f.let('claim', load32(claims.add(queue.shl(2))));
  next.goIf(claim.isZero());
  put(f, packet, Packet.index, claim);
  put(f, packet, Packet.stage, Stage.delivered);
}

/** For a trace, `visited` gets each packet with its winner. */
export function definePipeline(module: ModuleBuilder, installParts: Callee, visited?: Callee): void {
  const visit = defineVisit(module, installParts, visited);
  const followJumps = module.function('followJumps', ['worker'], (f, worker) =>
    f.loop((again) => again.goIf(round(f, visit, worker, (packet) => get(packet, Packet.group), true))),
  );

  module.function('applyRules', ['worker', 'count'], (f, worker, count) => {
    const book = f.let('book', atomicLoad32(ROOT, Root.rulebook.offset));
    const rules = (step: Step): void =>
      f.if(get(book, Rulebook[`${step}Tables`]), () => {
        const groupOf = (packet: I32): I32 =>
          select(inStages(packet, ...STAGES[step]), FIRST_GROUP[step](book, packet), 0);
        f.if(round(f, visit, worker, groupOf), () => f.call(followJumps, worker));
      });

    put(f, worker, WorkerRecord.count, count);
    put(f, worker, WorkerRecord.rulebook, book);
    for (const step of ['transfer', 'ingress', 'fallback'] as const) rules(step);
    eachPacket(f, burstOf(worker), get(worker, WorkerRecord.count), (packet, next) => enqueue(f, worker, packet, next));
    rules('egress');
    return get(worker, WorkerRecord.count);
  });
}
