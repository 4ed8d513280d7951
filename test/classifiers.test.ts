import { expect, test } from 'vitest';
import { contains, frameOf, patternsOf, readClassBench, traceOf } from '../tools/classbench.js';
import { dataPath, needs } from './support/needs.js';
import { seeded } from './support/random.js';
import { Rig } from './support/rig.js';

/** Rules in the order of their marks, which is also their priority, unless `priorityOf` gives another. */
function ruleSet(rig, boxes, priorityOf = (n) => n) {
  const ids = new Map();
  return {
    has: (n) => ids.has(n),
    add(n) {
      const rule = { ingress: true, priority: priorityOf(n), actions: [{ action: 'mark', id: n }] };
      ids.set(
        n,
        patternsOf(boxes[n]).map((pattern) => rig.flow.create(0, { ...rule, pattern })),
      );
    },
    remove(n) {
      for (const id of ids.get(n)) rig.flow.destroy(0, id);
      ids.delete(n);
    },
    expectLinearSearch(trace, frames) {
      const order = [...ids.keys()].sort((a, b) => priorityOf(a) - priorityOf(b));
      const ends = (field, end) => Uint32Array.from(order, (n) => boxes[n][field][end]);
      const [srcLow, srcHigh, dstLow, dstHigh] = [ends(0, 0), ends(0, 1), ends(1, 0), ends(1, 1)];
      const expected = trace.map((header) => {
        const [src, dst] = header;
        for (let n = 0; n < order.length; n++) {
          if (
            src >= srcLow[n] &&
            src <= srcHigh[n] &&
            dst >= dstLow[n] &&
            dst <= dstHigh[n] &&
            contains(boxes[order[n]], header)
          )
            return order[n];
        }
        return undefined;
      });
      const wrong = rig.send(frames).findIndex(({ mark }, n) => mark !== expected[n]);
      expect(trace[wrong], `rule ${expected[wrong]} should have won`).toBeUndefined();
      expect(new Set(expected).size).toBeGreaterThan(1);
    },
  };
}

const PACKETS = Number(process.env.WEIR_PACKETS ?? 10_000);

test.for(['acl1_1k', 'fw1_1k', 'ipc1_1k', 'acl1_10k', 'fw1_10k', 'ipc1_10k'])(
  'ClassBench %s has the winners of a linear search, after changes too',
  (name, context) => {
    needs(context, 'data');
    const [r, boxes] = [seeded(1), readClassBench(dataPath('classbench', name))];
    const rules = ruleSet(new Rig(), boxes);
    const trace = traceOf(boxes, PACKETS, r.below);
    const frames = trace.map(frameOf);
    for (const n of boxes.keys()) rules.add(n);
    rules.expectLinearSearch(trace, frames);
    for (const n of r.times(boxes.length / 2, () => r.below(boxes.length)))
      (rules.has(n) ? rules.remove : rules.add)(n);
    rules.expectLinearSearch(trace, frames);
  },
);

test.for(['longest first', 'at random'])(
  'routes whose priorities run %s are found as a linear search finds them',
  (order) => {
    const [r, rig] = [seeded(2), new Rig()];
    const empty = rig.weir.statistics().memory.used;
    const lengths = r
      .times(1500, () => 1 + r.below(r.chance(0.02) ? 12 : 31) + (r.chance(0.9) ? 8 : 0))
      .map((length) => Math.min(length, 31));
    const boxes = lengths.map((length) => {
      const size = 2 ** (32 - length);
      const low = Math.floor(((r.below(2 ** 32) & 0x830307ff) >>> 0) / size) * size;
      return [
        [0, 2 ** 32 - 1],
        [low, low + size - 1],
        [0, 65535],
        [0, 65535],
        [0, 255],
      ];
    });
    const priorities = lengths.map((length) => (order === 'at random' ? r.below(3 * length) : 32 - length));
    const rules = ruleSet(rig, boxes, (n) => priorities[n]);
    const trace = traceOf(boxes, 3000, r.below);
    const frames = trace.map(frameOf);
    for (let round = 0; round < 4; round++) {
      for (const n of r.times(1500, () => r.below(boxes.length))) (rules.has(n) ? rules.remove : rules.add)(n);
      rules.expectLinearSearch(trace, frames);
    }
    rig.flow.flush(0);
    expect(rig.weir.statistics().memory.used).toBe(empty);
  },
);
