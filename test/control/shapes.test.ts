/** Shapes that come and go. `npm run soak` runs the last three tests at full length. */

import { spawnSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { Forwarder } from '../../src/api/forwarder.js';
import { runScript } from '../../src/command/script.js';
import { Reader } from '../../src/memory/reclaimer.js';
import { ROOT, Root } from '../../src/memory/root.js';
import { WorkerRecord } from '../../src/memory/worker-record.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { expectBalanced, until } from '../support/cli.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const SHAPES = Number(process.env.WEIR_SHAPES ?? 700);

const PACKET = ethernet({}, ipv4({}, udp({ src: 7, dst: 9 })));
const bitsOf = (n) => [...n.toString(2)].map(Number);

/** Each n gives other actions, and every eighth another pattern. Tags start as 0, so every packet matches. */
const actionsOf = (n) => bitsOf(n).map((bit) => (bit ? { action: 'flag' } : { action: 'mark', id: 1 }));
const patternOf = (n) =>
  bitsOf(Math.floor(n / 8) % 4096).flatMap((bit, index, { length }) =>
    bit ? { item: 'tag', index: length - index, data: 0 } : [],
  );
const marking = (n) => ({ ingress: true, pattern: [], actions: [...actionsOf(n), { action: 'mark', id: n }] });

/** With few spares, little has to be compiled before numbers are used again. */
function forgetful(options = {}) {
  const rig = new Rig(options);
  const { parts, shapes, rss } = rig.controller.services;
  for (const pool of [parts, shapes, rss.settings]) pool.mostSpares = 4;
  return rig;
}

function churn({ weir, flow }, first, count) {
  for (let n = first; n < first + count; n++) {
    flow.destroy(1, flow.create(1, marking(n)));
    weir.client.leases.renew();
  }
}

/** How often a worker's table has been changed. */
const versionOf = (forwarder) => forwarder.client.connection.arena.get32(ROOT, Root.parts);

function configureTable({ flow, templates }, actions) {
  flow.configure(0, { queues: 1, queueSize: 8 });
  const patternTemplates = [templates.createPattern(0, { pattern: [{ item: 'udp', dst: 0xffff }] })];
  const actionTemplates = [templates.createActions(0, { actions })];
  return templates.createTable(0, { ingress: true, capacity: 8, patternTemplates, actionTemplates });
}

test('one shape is compiled once, however often it comes and goes', () => {
  const { weir, flow } = new Rig();
  const round = () => {
    const id = flow.create(0, marking(1));
    flow.update(0, id, actionsOf(2));
    flow.destroy(0, id);
    for (const actions of [actionsOf(3), []]) flow.setMissActions(0, { ingress: true, group: 1 }, actions);
    weir.capture({ pattern: patternOf(4) }).stop();
  };
  round();
  const compiled = versionOf(weir);
  for (let n = 0; n < 50; n++) round();
  expect(versionOf(weir)).toBe(compiled);
});

test('what is in use or on its way keeps its code and its settings while others come and go', () => {
  const rig = forgetful({ queues: 4 });
  const { weir, flow } = rig;
  const to = (dst) => ethernet({}, ipv4({}, udp({ dst })));
  weir.steering.setRss(0, { queues: [3] });
  weir.steering.isolate(0, true);
  weir.client.leases.renew();
  const table = configureTable(weir, [
    { action: 'mark', id: 5 },
    { action: 'rss', queues: [2] },
  ]);
  const queue = flow.queue(0, 0);
  flow.create(0, { ...marking(0xfff), pattern: [{ item: 'udp', dst: 1 }] });
  queue.create(table, { pattern: [{ item: 'udp', dst: 2 }] }, { postpone: true });
  const effects = () => weir.trace(0, to(1)).visits[0].actions.map(({ action }) => action);
  const traced = effects();
  weir.trace(1, PACKET);

  for (let n = 0; n < 20; n++) {
    const rss = { action: 'rss', key: n.toString(16).padStart(80, '0') };
    const id = flow.create(1, { ingress: true, pattern: patternOf(8 * n), actions: [...actionsOf(n), rss] });
    expect(weir.trace(1, PACKET).visits[0].actions.at(-1).action).toBe('rss');
    flow.destroy(1, id);
    weir.client.leases.renew();
  }
  queue.push();
  queue.create(table, { pattern: [{ item: 'udp', dst: 3 }] });
  expect(queue.pull(2).map(({ error }) => error)).toEqual([undefined, undefined]);
  weir.steering.isolate(0, false);
  expect(rig.send([1, 2, 3, 4].map(to))).toMatchObject([
    { mark: 0xfff, queue: 3 },
    { mark: 5, queue: 2 },
    { mark: 5, queue: 2 },
    { mark: undefined, queue: 3 },
  ]);
  expect(effects()).toEqual(traced);
});

test('a thread lets go of RSS settings and plans that it has stopped using, even while a queue is never pushed', () => {
  const rig = forgetful();
  const { weir, flow } = rig;
  const table = configureTable(weir, [{ action: 'rss' }]);
  const rss = (n) => [{ action: 'rss', key: `${n}`.padStart(80, '0') }];
  const rule = (n) => ({ pattern: [{ item: 'udp', dst: n }], actions: rss(n) });
  flow.configure(0, { queues: 2, queueSize: 8 });
  const [forgotten, queue] = [flow.queue(0, 0), flow.queue(0, 1)];
  const id = forgotten.create(table, rule(0), { postpone: true });
  for (let n = 1; n < 1500; n++) {
    queue.destroy(queue.create(table, rule(n)));
    queue.pull(2);
    flow.validate(0, marking(n));
  }
  expect(rig.controller.services.rss.settings.all.length).toBeLessThan(700);
  expect(flow.lowering.plans.size).toBeLessThan(1100);
  forgotten.push();
  expect(flow.query(0, id).rss).toMatchObject([{ key: rss(0)[0].key }]);
});

test('a slot is neither emptied nor reused while a burst that may know it goes on', () => {
  const rig = forgetful();
  const { arena, worker, runtime } = rig.context;
  const reader = new Reader(arena, worker + WorkerRecord.reading.offset);
  const id = rig.flow.create(0, marking(0));
  const { rules, shapes } = rig.controller.engine;
  const { actionSlot: slot } = rules.shapeOf(rules.get(0, id));
  const [part, code] = [shapes.parts.at(slot), runtime.part(slot)];
  reader.enter();
  rig.flow.destroy(0, id);
  let n = 1;
  for (; shapes.parts.at(slot) === part && n < 100; n++) churn(rig, n, 1);
  churn(rig, n, 10);
  expect(runtime.part(slot)).toBe(code);
  reader.leave();
  rig.weir.statistics();
  expect(runtime.part(slot)).toBeNull();
  const slots = runtime.table.length;
  rig.flow.create(0, marking(0));
  expect([rig.pass(PACKET).mark, runtime.table.length]).toEqual([0, slots]);
});

test('the limit counts the shapes that rules have now', { timeout: 600_000 }, () => {
  const rig = new Rig();
  const { flow } = rig;
  // A void changes a rule's form but not its code, so these need only a few compilations.
  const voids = (name, count) => Array(count).fill({ [name]: 'void' });
  const ruleOf = (n) => ({
    ingress: true,
    pattern: voids('item', n % 25),
    actions: [...voids('action', Math.floor(n / 25) % 25), ...actionsOf(Math.floor(n / 625))],
  });
  const limit = process.env.WEIR_SHAPES ? 32_000 : 100;
  if (limit < 32_000) rig.controller.engine.shapes.rules.mostInUse = limit;
  for (let n = 0; n < limit; n++) flow.create(0, ruleOf(n));
  expect(() => flow.create(0, ruleOf(limit))).toThrow('at most 32000 different shapes of rule at a time');
  flow.create(0, ruleOf(1));
  flow.destroy(0, 0);
  flow.create(0, ruleOf(limit));
  expect(flow.list(0)).toHaveLength(limit + 1);
});

test.runIf(process.env.WEIR_SHAPES)(
  'when the memory mappings run out a shape is refused, and there is room again once others have gone',
  { timeout: 600_000 },
  () => {
    const program = `
    import { readFileSync } from 'node:fs';
    import koffi from 'koffi';
    import { Forwarder } from './dist/bundle/index.js';
    const weir = await Forwarder.open({ ports: ['null', 'null'], workers: 1 });
    await weir.start();
    const mmap = koffi.load('libc.so.6').func('long mmap(long, long, int, int, int, long)');
    const spare = readFileSync('/proc/sys/vm/max_map_count', 'utf8') - readFileSync('/proc/self/maps', 'utf8').split('\\n').length;
    // Neighbours of different protection are not merged.
    for (let n = 0; n < spare - 2400; n++) mmap(0, 4096, n % 2, 0x22, -1, 0);
    let offset = 0;
    for (const round of [1, 2]) {
      const first = offset;
      try {
        for (; offset < 5000; offset++)
          weir.flow.create(0, { ingress: true, pattern: [{ item: 'raw', offset, pattern: 'a' }], actions: [] });
      } catch (error) {
        console.log(offset - first > 200, error.message);
      }
      weir.flow.flush(0);
    }
    await weir.close();`;
    const { stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', program], {
      encoding: 'utf8',
    });
    expect(stdout, stderr).toMatch(/^(true .*raise the sysctl vm.max_map_count\n){2}$/);
  },
);

test(`${SHAPES} shapes come and go under traffic, by every way, in bounded memory`, {
  timeout: 60_000 + SHAPES * 100,
}, async () => {
  const file = scratch();
  const ports = [`pcap:rx=${file('in.pcap', pcap([PACKET]))},loop`, 'null'];
  const weir = await Forwarder.open({ ports, workers: 1, queues: 4 });
  const { flow, templates, indirect, meters } = weir;
  const logs = [];
  onTestFinished(() => weir.close());
  weir.on('log', ({ message }) => logs.push(message));
  await weir.start();

  const COUNT = { action: 'count' };
  const hit = (id) => until(() => flow.count(0, id).hits > 0);
  async function withRule(n, actions, check) {
    const id = flow.create(0, { ingress: true, pattern: patternOf(n), actions: [COUNT, ...actions] });
    await check(id);
    flow.destroy(0, id);
  }
  const ways = {
    plain: (n, check) => withRule(n, [...actionsOf(n), { action: 'rss', key: `${n}`.padStart(80, '0') }], check),
    update: (n, check) =>
      withRule(n, [], (id) => {
        flow.update(0, id, [COUNT, ...actionsOf(n)]);
        return check(id);
      }),
    async table(n, check) {
      flow.configure(0, { queues: 1, queueSize: 8 });
      const masks = patternOf(n).map((item) => ({ ...item, data: 1 }));
      const patternTemplates = [templates.createPattern(0, { pattern: masks })];
      const actionTemplates = [templates.createActions(0, { actions: [COUNT, ...actionsOf(n)] })];
      const table = templates.createTable(0, { ingress: true, capacity: 8, patternTemplates, actionTemplates });
      const queue = flow.queue(0, 0);
      const id = queue.create(table, { pattern: patternOf(n) });
      expect(queue.pull(1)[0].error).toBeUndefined();
      await check(id);
      flow.destroy(0, id);
      templates.destroyTable(0, table);
      templates.destroyPattern(0, patternTemplates[0]);
      templates.destroyActions(0, actionTemplates[0]);
    },
    async indirect(n, check) {
      const id = indirect.create(0, { ingress: true, actions: actionsOf(n) });
      await withRule(n, [{ action: 'indirect_list', handle: id }], check);
      indirect.destroy(0, id);
    },
    async policy(n, check) {
      const meter = `add port meter profile srtcm_rfc2697 0 1 1000 10 10 1\ncreate port meter 0 1 1 1 yes 0 0 g 0`;
      meters.addPolicy(0, 1, { green: actionsOf(n) });
      expect(runScript(weir, { text: meter })).toEqual([]);
      await withRule(n, [{ action: 'meter', mtr_id: 1 }], check);
      expect(
        runScript(weir, { text: 'del port meter 0 1\ndel port meter policy 0 1\ndel port meter profile 0 1' }),
      ).toEqual([]);
    },
    async reload(n, check) {
      const items = patternOf(n).map(({ index }) => `tag index is ${index} data is 0 /`);
      const actions = bitsOf(n).map((bit) => (bit ? 'flag /' : 'mark id 1 /'));
      const rules = file(
        'rules',
        `flow create 0 ingress pattern ${items.join(' ')} end actions count / ${actions.join(' ')} end`,
      );
      expect(runScript(weir, { text: `config load ${rules}` })).toEqual([]);
      await check(0);
      expect(runScript(weir, { text: 'flow flush 0' })).toEqual([]);
    },
    async captureAndMiss(n, check) {
      flow.setMissActions(0, { ingress: true, group: 1 }, actionsOf(n));
      const capture = weir.capture({ pattern: patternOf(n) });
      if (check === hit) await until(() => capture.receive().length > 0);
      capture.stop();
    },
  };

  const [begun, levels] = [performance.now(), []];
  const order = Object.values(ways);
  for (let n = 1; n <= SHAPES; n++) {
    await order[n % order.length](n, n % 29 === 0 ? hit : () => {});
    const tenth = Math.floor((10 * (n - 1)) / SHAPES);
    if (n % 10 === 0) levels[tenth] = Math.max(levels[tenth] ?? 0, process.memoryUsage.rss());
  }
  const id = flow.create(0, { ingress: true, pattern: [], actions: [COUNT] });
  const highestSlot = Number(flow.dump(0, id).match(/actions: part (\d+)/)[1]);
  await weir.stop();
  // On a crowded machine the worker may be kept waiting, which is no fault of Weir's.
  expect(logs.filter((line) => !/is stalled|is running again/.test(line))).toEqual([]);
  expectBalanced(weir.statistics());
  expect(versionOf(weir)).toBeGreaterThan(SHAPES);
  expect(highestSlot).toBeLessThan(1600);
  if (!process.env.WEIR_SHAPES) return;

  const megabytes = levels.map((bytes) => Math.round(bytes / 2 ** 20));
  console.log(
    `${Math.round((performance.now() - begun) / 1000)} s; most resident MB in each tenth: ${megabytes}`,
    logs,
  );
  expect(Math.max(...levels.slice(5)) / Math.max(...levels.slice(0, 5))).toBeLessThan(1.1);
});
