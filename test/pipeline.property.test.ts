import { expect, test } from 'vitest';
import { ACTIONS } from '../src/flow/actions/index.js';
import { ITEMS } from '../src/flow/items/index.js';
import { Interpreter } from './oracle/interpreter.js';
import { randomPacket } from './oracle/random-packets.js';
import { prepare, randomRule } from './oracle/random-rules.js';
import { seeded } from './support/random.js';
import { Rig } from './support/rig.js';

const PORTS = 3;
const SEEDS = Array.from({ length: Number(process.env.WEIR_SEEDS ?? 16) }, (_, n) => n + 1);

const used = new Set();

/** Copies have no place in the order of a port's packets. */
function shown(packets, inOrder) {
  const lines = packets.map(({ port, queue, mark, flagged, bytes }) =>
    [port, queue, mark, flagged, bytes.toString('hex')].join(' '),
  );
  return inOrder ? lines.sort((a, b) => a[0] - b[0]) : lines.sort();
}

test.for(SEEDS)('the compiled pipeline agrees with the interpreter as rules come and go: seed %i', (seed) => {
  const r = seeded(seed);
  const rig = new Rig({ ports: PORTS });
  const oracle = new Interpreter(PORTS);
  const packets = r.times(150, () => randomPacket(r));
  for (let port = 0; port < PORTS; port++) prepare(rig.weir, port);
  rig.takeWholeBursts();

  for (let round = 0; round < 4; round++) {
    for (const { port, id } of oracle.rules.filter(() => r.chance(0.5))) {
      rig.flow.destroy(port, id);
      oracle.remove(port, id);
    }
    for (let n = 0; n < 16; n++) {
      const [port, rule] = [r.below(PORTS), randomRule(r, r.pick(packets), PORTS)];
      // A twin has the same pattern, and must wait its turn.
      for (const each of r.chance(0.2)
        ? [rule, { ...rule, priority: r.below(2), actions: [{ action: 'count' }] }]
        : [rule]) {
        oracle.add(port, rig.flow.create(port, each), each);
        for (const { item, action } of [...each.pattern, ...each.actions])
          used.add(item ? `item ${item}` : `action ${action}`);
      }
    }
    for (let port = 0; port < PORTS; port++) {
      const { copies } = oracle;
      const expected = packets.flatMap(({ bytes, length }) => oracle.forward(bytes.subarray(0, length), port));
      const inOrder = oracle.copies === copies;
      expect(shown(rig.send(packets, port), inOrder)).toEqual(shown(expected, inOrder));
    }
    expect(rig.drops).toEqual(oracle.drops);
    const counts = oracle.rules.map(({ port, id, hits, bytes }) => ({ port, id, hits, bytes }));
    expect(rig.flow.counts()).toEqual(counts.sort((a, b) => a.port - b.port || a.id - b.id));
  }
  expect(oracle.rules.some(({ hits }) => hits > 0)).toBe(true);
});

test('those rules have every item, and every action that needs no table or device', () => {
  const all = [
    ...[...ITEMS.keys()].map((name) => `item ${name}`),
    ...[...ACTIONS.keys()].map((name) => `action ${name}`),
  ];
  expect(all.filter((name) => !used.has(name) && !/_update|table_index|to_kernel/.test(name))).toEqual([]);
});
