/** What two threads share, tried with one of them stopped at each place in turn: see support/preemption.ts. */

import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { OperationRing } from '../../src/api/flow/operation-ring.js';
import { Kind, Operation, QueueRecord } from '../../src/control/queues/operations.js';
import { drawRuleId, RuleIndex } from '../../src/control/rules/rule-ids.js';
import { InjectStage } from '../../src/datapath/application.js';
import { Idler } from '../../src/datapath/idler.js';
import { Link } from '../../src/datapath/link.js';
import { RingStage } from '../../src/datapath/stages.js';
import { clearEvent } from '../../src/linux/poll.js';
import { Arena } from '../../src/memory/arena.js';
import { createFrames, FramePool } from '../../src/memory/frames/pool.js';
import { Heap } from '../../src/memory/heap.js';
import { Copy, PACKET_RING_SIZE, PacketRing } from '../../src/memory/packet-ring.js';
import { Ring } from '../../src/memory/ring.js';
import { ROOT, Root } from '../../src/memory/root.js';
import { Slabs } from '../../src/memory/slabs.js';
import { ethernet, ipv4, udp } from '../../tools/packets.js';
import { eachPreemption, secondWorker, step, watchActions, watched, watchedArena } from '../support/preemption.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const PACKET = ethernet({}, ipv4({}, udp({})));
const at = (seconds) => ({ bytes: PACKET, time: BigInt(seconds) * 10n ** 9n });
function newHeap(megabytes) {
  const arena = Arena.reserve(megabytes * 2 ** 20);
  return new Heap(arena, new Slabs(arena, ROOT + Root.SIZE, { wipe() {} }));
}

describe('two workers', () => {
  async function sharing(script) {
    const rig = new Rig({ workers: 2, ioWorkers: 0 });
    rig.script(script);
    await watchActions(rig, 0);
    return { rig, sendByOther: secondWorker(rig) };
  }

  test.for([
    ['srtcm_rfc2697', '1 4 0'],
    ['trtcm_rfc2698', '1 1 4 4'],
    ['trtcm_rfc4115', '1 0 4 0'],
  ])('spend each token of a %s meter once, and count each packet', async ([algorithm, profile]) => {
    const { rig, sendByOther } = await sharing(`add port meter profile ${algorithm} 0 1 ${profile} 1
      add port meter policy 0 1 g_actions end y_actions drop / end r_actions drop / end
      create port meter 0 1 1 1 yes 0xff 1 g 0
      flow create 0 ingress pattern end actions meter mtr_id 1 / end`);
    let [now, offered] = [1, 4];
    rig.send(Array(4).fill(at(now)));
    for (const tokens of [0, 1, 2, 3])
      eachPreemption((race) => {
        const sent = [];
        now += tokens;
        race(
          () => sent.push(...rig.send([at(now)])),
          () => sent.push(...sendByOther([at(now)])),
        );
        sent.push(...rig.send(Array(4).fill(at(now))));
        offered += 6;
        expect(sent).toHaveLength(tokens);
      });
    const counts = Object.values(rig.weir.meters.counts(0, 1));
    expect(['hits', 'bytes'].map((unit) => counts.reduce((sum, count) => sum + Number(count[unit]), 0))).toEqual([
      offered,
      offered * PACKET.length,
    ]);
  });

  test('lose nothing of a count or a quota', async () => {
    const { rig, sendByOther } = await sharing(`
      flow indirect_action 0 create action_id 1 ingress action quota_create limit 1000 mode packet / end
      flow create 0 ingress pattern end actions count / indirect 1 / end`);
    let offered = 0;
    eachPreemption((race) => {
      race(
        () => rig.send([PACKET]),
        () => sendByOther([PACKET]),
      );
      offered += 2;
    });
    expect([rig.hits(0), rig.flow.query(0, 0).quotas]).toEqual([offered, [BigInt(1000 - offered)]]);
  });

  test('never take the same frame, and lose none that they give back', () => {
    const heap = newHeap(128);
    const { arena } = heap;
    const classes = createFrames(heap, 64);
    const lists = [heap.allocate(64), heap.allocate(64)];
    // A new pool has no hint, so both threads go for the same word.
    const poolOf = (n) => new FramePool(n === 0 ? watchedArena(arena) : arena, classes);
    const take = (n) => () => expect(poolOf(n).take(0, lists[n], 3)).toBe(3);
    const give = (n) => () => poolOf(n).give(lists[n], 3);
    eachPreemption((race) => {
      race(take(0), take(1));
      expect(new Set(lists.flatMap((list) => [...arena.u32.subarray(list / 4, list / 4 + 3)])).size).toBe(6);
      for (const n of [0, 1]) give(n)();
    });
    eachPreemption((race) => {
      for (const n of [0, 1]) take(n)();
      race(give(0), give(1));
      expect(poolOf(1).free).toBe(poolOf(1).total);
    });
  });
});

describe("a ring's", () => {
  function ends() {
    const other = Ring.create(4, { firstIndex: 2 ** 32 - 2 });
    const stopped = new Ring(other.buffer);
    Object.assign(stopped, { header: watched(stopped.header), slots: watched(stopped.slots) });
    return { stopped, other };
  }
  const drain = (ring, values = new Int32Array(4)) => [...values.subarray(0, ring.pop(values))];

  test('consumer sees no value before it is written', () =>
    eachPreemption((race) => {
      const [{ stopped, other }, seen] = [ends(), []];
      race(
        () => stopped.push(Int32Array.of(1, 2, 3)),
        () => seen.push(...drain(other)),
      );
      expect([...seen, ...drain(other)]).toEqual([1, 2, 3]);
    }));

  test('producer overwrites no value before it is read', () =>
    eachPreemption((race) => {
      const { stopped, other } = ends();
      other.push(Int32Array.of(1, 2, 3, 4));
      race(
        () => expect(drain(stopped)).toEqual([1, 2, 3, 4]),
        () => other.push(Int32Array.of(5, 6, 7, 8)),
      );
    }));

  test('last values are not left behind when it closes', () =>
    eachPreemption((race) => {
      const { stopped, other } = ends();
      race(
        () => expect(stopped.finished).toBe(false),
        () => other.push(Int32Array.of(1)) && other.close(),
      );
    }));
});

test.for(['another worker', 'the application'])('a worker never sleeps through a packet from %s', (source) => {
  const { context, controller, weir } = new Rig();
  const [plan] = controller.datapath.plans;
  const sink = {
    ready: true,
    accept: (count) => source === 'the application' && context.drop(context.burst, count, 'rule'),
  };
  const ring = controller.datapath.createRing();
  const [stage, give] =
    source === 'the application'
      ? [new InjectStage(context, plan.injectFrom, sink), () => weir.transmit(0, [PACKET])]
      : [new RingStage(context, ring, sink, true), () => new Link(context, { ring, consumer: plan }).transmit(0, 1)];
  eachPreemption((race) => {
    const idler = new Idler(Object.assign(Object.create(context), { arena: watchedArena(context.arena) }), plan);
    idler.descriptors.wait = () => {
      step();
      if (stage.backlog) expect(clearEvent(plan.wake), 'bytes read from its eventfd').toBe(8);
    };
    clearEvent(plan.wake);
    race(() => idler.sleep([stage], false, Number.POSITIVE_INFINITY), give);
    expect(stage.run()).toBe(1);
  });
});

test('a rule id that is drawn while the ids are wound back is not drawn again', () => {
  const heap = newHeap(4);
  const { arena } = heap;
  eachPreemption((race) => {
    const index = new RuleIndex(Object.assign(Object.create(heap), { arena: watchedArena(arena) }), 0);
    const ids = [];
    index.setNext(0);
    drawRuleId(arena, 0);
    index.arrived();
    race(
      () => index.rewind(),
      () => ids.push(drawRuleId(arena, 0)),
    );
    expect(drawRuleId(arena, 0)).toBe(ids[0] + 1);
  });
});

describe('a ring of records of any size never lets a new one lie over one that waits', () => {
  /** `add` gives the address and size of a new record, or nothing when the ring is full. */
  function exercise(add, removeOldest) {
    const [r, waiting] = [seeded(1), []];
    for (let round = 0; round < 200; round++) {
      for (let record = add(r); record; record = add(r)) {
        const [start, size] = record;
        expect(waiting.filter(([other, otherSize]) => start < other + otherSize && other < start + size)).toEqual([]);
        waiting.push(record);
      }
      for (let n = 1 + r.below(3); n > 0 && waiting.length > 0; n--) expect(removeOldest()).toBe(waiting.shift()[0]);
    }
  }

  test('of operations', () => {
    const [heap, bytes] = [newHeap(4), 4096];
    const [{ arena }, record] = [heap, heap.allocate(QueueRecord.SIZE + bytes)];
    const serve = () => arena.publish(record, QueueRecord.done, arena.get32(record, QueueRecord.pushed));
    const ring = new OperationRing({ arena, checkOpen() {}, ring: serve }, { record, bytes });
    exercise(
      (r) => {
        const size = 8 * r.below(100);
        const operation = ring.begin(Kind.create, size);
        return operation && [ring.commit(operation, 0, operation), Operation.SIZE + size];
      },
      () => ring.push() ?? ring.pull(),
    );
  });

  test('of packets', () => {
    const heap = newHeap(4);
    const ring = new PacketRing(heap.arena, heap.allocate(PACKET_RING_SIZE));
    exercise(
      (r) => {
        const length = r.below(200_000);
        const copy = ring.reserve(length);
        return copy && (ring.commit(copy) ?? [copy, Copy.SIZE + length]);
      },
      (copy = ring.peek()) => ring.release(copy) ?? copy,
    );
  });
});

test('an operation has no completion while the control thread is still at it', () => {
  const rig = new Rig();
  const id = rig.flow.create(0, { ingress: true, pattern: [], actions: [] });
  rig.flow.configure(0, { queues: 1, queueSize: 8 });
  const [queue, { rules }, early] = [rig.flow.queue(0, 0), rig.controller.engine, []];
  const destroy = rules.destroy.bind(rules);
  rules.destroy = (rule) => early.push(queue.pull()) && destroy(rule);
  queue.destroy(id);
  expect([early, queue.pull().length]).toEqual([[[]], 1]);
});

describe('in the middle of a burst', () => {
  /** The same kernels, but `body` runs just before the next call of one. */
  function interrupted(kernels, name, body) {
    const copy = { ...kernels };
    copy[name] = (...values) => {
      copy[name] = kernels[name];
      body();
      return kernels[name](...values);
    };
    return copy;
  }

  test("a destroyed rule's record and state are not given to the next rule", () => {
    const rig = new Rig();
    const { rules } = rig.controller.engine;
    const RULE = `flow create 0 ingress pattern end actions count / age timeout 9 / quota_create limit 9 mode l2 / end`;
    const addresses = (rule = rules.get(0, 0)) => [
      rule,
      ...['counter', 'timer', 'quota'].flatMap((kind) => rules.uses(rule, kind)),
    ];
    rig.script(RULE);
    const all = addresses();
    const free = vi.spyOn(rig.controller.engine.memory.heap, 'free');
    rig.context.kernels = interrupted(rig.context.kernels, 'applyRules', () => {
      rig.script(`flow flush 0\nshow port stats 0\n${RULE}`);
      expect(all.filter((address) => free.mock.calls.flat().includes(address))).toEqual([]);
      all.push(...addresses());
    });
    rig.send([PACKET]);
    expect(new Set(all).size).toBe(8);
  });

  test("a replaced tree's image is not freed", () => {
    const rig = new Rig();
    const { reclaimer } = rig.controller.services.schedulers;
    rig.script(`add port tm nonleaf node 1 100 -1 0 1 0 -1 1 0 0
      add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
      port tm hierarchy commit 1 no`);
    rig.send([PACKET]);
    const isFreed = [];
    const look = () => rig.weir.statistics() && isFreed.push(reclaimer.idle);
    rig.managers[1].kernels = interrupted(rig.managers[1].kernels, 'enqueue', () => {
      rig.script('set port tm node parent 1 0 100 0 2');
      look();
    });
    rig.send([PACKET]);
    look();
    expect(isFreed).toEqual([false, true]);
  });

  test('a reload waits for it, so that the meter that lives on has its packets', () => {
    const rig = new Rig();
    const rules = scratch()(
      'rules',
      `add port meter profile srtcm_rfc2697 0 1 0 9 0 1
      add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
      create port meter 0 1 1 1 yes 0xff 1 g 0
      flow create 0 ingress pattern end actions meter mtr_id 1 / end`,
    );
    rig.script(`config load ${rules}`);
    const { arena, kernels } = rig.context;
    const oldBook = arena.get32(ROOT, Root.ruleset);
    // The worker has read the old ruleset, and goes on only when the control thread naps.
    rig.pipeline.reader.enter();
    const nap = vi.spyOn(Atomics, 'wait').mockImplementationOnce(() => {
      const newBook = arena.get32(ROOT, Root.ruleset);
      rig.context.kernels = interrupted(kernels, 'applyRules', () => arena.set32(ROOT, Root.ruleset, oldBook));
      rig.send([PACKET]);
      arena.set32(ROOT, Root.ruleset, newBook);
      return 'ok';
    });
    onTestFinished(() => nap.mockRestore());
    rig.script(`config load ${rules}`);
    expect(rig.weir.meters.counts(0, 1).green.hits).toBe(1n);
  });
});
