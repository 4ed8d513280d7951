import { Leaf, Link, NO_ENTRY, TreeRecord } from '../../classify/decision-tree.js';
import { TREE_SHAPE } from '../../classify/five-tuple.js';
import { NO_RULE, TableRecord } from '../../classify/records.js';
import { LEAF_RULES } from '../../classify/tree-plan.js';
import { Entry } from '../../classify/tuple.js';
import {
  type I32,
  type I64,
  i32,
  load8,
  load32,
  load64,
  loadBytes,
  min,
  select,
  swap16,
} from '../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../codegen/function.js';
import { get, put } from '../../memory/access.js';
import { FROM_APPLICATION, Packet } from '../../memory/packet.js';
import { Probe, WorkerRecord } from '../../memory/worker-record.js';
import { PORTS_SIZE, reaching, TCP_OR_UDP } from '../../protocol/catalogue.js';
import { ipv4 } from '../../protocol/headers/ipv4.js';
import type { Subject } from '../packet/metadata.js';
import type { Position } from '../packet/position.js';
import { lanesOf, outsideLanes } from './entries.js';
import { outranks, Probes, setWinner, winnerAt } from './key.js';

const STEPS_TO_A_SORT = 2;

/** The key of classify/five-tuple.ts. */
export function fiveTupleOf({ f, packet }: Subject, frame: Position, miss: Label, undecided?: Label): I64[] {
  const [, ip] = frame.walk(TREE_SHAPE.layers, miss);
  const rest = f.let('rest', loadBytes(1, ip.start, ipv4.fields.proto.offset / 8).shl(32));
  const addPorts = ({ start }: Position): void => rest.increase(loadBytes(PORTS_SIZE, start).or(1n << 40n));
  ip.ifNext(reaching([TCP_OR_UDP], PORTS_SIZE), addPorts, undecided);
  const source = swap16(f.let('source', get(packet, Packet.source).and(FROM_APPLICATION - 1)));
  return [load64(ip.start, ipv4.fields.src.offset / 8), rest.or(source.wide().shl(48))];
}

export const targetOf = (tree: I32, link: I32): I32 => tree.add(link.shr(Link.OFFSET_SHIFT).mul(Link.OFFSET_UNIT));

/** The link that the key in a probe takes out of a node. */
export function childOf(tree: I32, probe: I32, link: I32): I32 {
  const byte = load8(probe.add(link.shr(Link.BYTE_SHIFT).and(TREE_SHAPE.keySize - 1)), Probe.key.offset);
  // A shift takes only the low five bits of its count.
  const value = byte.shr(link).and(select(link.and(Link.wholeByte), i32(0xff), 0x0f));
  return load32(targetOf(tree, link).add(value.shl(2)));
}

/**
 * The lookup in a decision tree. Which way a packet goes cannot be predicted, so no pass has a branch: each takes all the
 * probes that are at a node, or all that are at a leaf, one step on, and sorts them into those two lists again.
 * A probe's `bucket` is its link, and its `candidate` its best entry so far.
 */
export function treeMatcher(f: FunctionBuilder, worker: I32, table: I32, stop: I32): void {
  const probes = new Probes(f, TREE_SHAPE, worker, fiveTupleOf);
  probes.gather(table, stop);
  const tree = f.let('tree', get(table, TableRecord.index));
  const [nodes, leaves] = [WorkerRecord.spare.offset, WorkerRecord.otherSpare.offset];
  const [nodesEnd, leavesEnd] = [f.let('nodesEnd', worker), f.let('leavesEnd', worker)];

  /** Apart from the steps, because no load can overtake a store whose address waits for a cache miss. */
  function sort(list: number, end: Local): void {
    const stop = f.let('stop', end);
    end.set(worker);
    f.for(worker, stop, 4, (at) => {
      const probe = f.let('probe', load32(at, list));
      const link = f.let('link', get(probe, Probe.bucket));
      const isLeaf = f.let('isLeaf', link.and(Link.isLeaf));
      f.store(4, nodesEnd, nodes, probe);
      f.store(4, leavesEnd, leaves, probe);
      nodesEnd.increase(link.ne(0).sub(isLeaf).shl(2));
      leavesEnd.increase(isLeaf.shl(2));
    });
  }

  function step(list: number, end: I32, next: (probe: I32, link: I32) => I32): void {
    f.for(worker, end, 4, (at) => {
      const probe = f.let('probe', load32(at, list));
      put(f, probe, Probe.bucket, next(probe, f.let('link', get(probe, Probe.bucket))));
    });
  }

  /** A link that is not to a node stays as it is. */
  const descend = (probe: I32, link: I32): I32 => select(link.and(Link.isLeaf), link, childOf(tree, probe, link));

  function searchLeaf(probe: I32, link: I32): I32 {
    const [leaf, key] = [f.let('leaf', targetOf(tree, link)), lanesOf(f, probe, TREE_SHAPE.keySize)];
    const best = f.let('best', NO_ENTRY);
    for (let n = LEAF_RULES - 1; n >= 0; n--) {
      const entry = f.let('entry', load32(leaf, Leaf.entries.offset + n * 4));
      best.set(select(outsideLanes(key, entry), best, entry));
    }
    best.set(min(f.let('before', get(probe, Probe.candidate)), best));
    put(f, probe, Probe.candidate, best);
    return select(get(leaf, Leaf.nextBest).lt(best), get(leaf, Leaf.next), 0);
  }

  const root = f.let('root', get(tree, TreeRecord.root));
  probes.each((probe) => {
    put(f, probe, Probe.candidate, NO_ENTRY);
    put(f, probe, Probe.bucket, descend(probe, root));
    f.store(4, nodesEnd, nodes, probe);
    nodesEnd.increase(4);
  });

  f.loop((again) => {
    f.while(nodesEnd.ne(worker), () => {
      for (let n = 0; n < STEPS_TO_A_SORT; n++) step(nodes, nodesEnd, descend);
      sort(nodes, nodesEnd);
    });
    step(leaves, leavesEnd, searchLeaf);
    sort(leaves, leavesEnd);
    again.goIf(nodesEnd.ne(worker).or(leavesEnd.ne(worker)));
  });

  probes.each((probe) => {
    const [place, best] = [f.let('place', get(probe, Probe.place)), f.let('best', get(probe, Probe.candidate))];
    const [entry, winner] = [
      f.let('entry', select(best.eq(NO_ENTRY), i32(NO_RULE), best)),
      f.let('winner', winnerAt(place)),
    ];
    setWinner(f, place, select(outranks(entry, winner), get(entry, Entry.rule), winner));
  });
}
