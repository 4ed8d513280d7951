import { expect, test } from 'vitest';
import { randomPacket, randomRule } from './oracle/generate.js';
import { Interpreter } from './oracle/interpreter.js';
import { seeded } from './support/random.js';
import { Rig } from './support/rig.js';

const PORTS = 3;
const SEEDS = Array.from({ length: Number(process.env.WEIR_SEEDS ?? 12) }, (_, n) => n + 1);

const shown = (packets) =>
  packets.map((packet) => ({ ...packet, bytes: packet.bytes.toString('hex') })).sort((a, b) => a.port - b.port);

test.for(SEEDS)('the compiled pipeline agrees with the interpreter as rules come and go: seed %i', (seed) => {
  const r = seeded(seed);
  const rig = new Rig({ ports: PORTS });
  const oracle = new Interpreter(PORTS);
  const packets = r.times(150, () => randomPacket(r));

  for (let round = 0; round < 4; round++) {
    for (const { port, id } of oracle.rules.filter(() => r.chance(0.5))) {
      rig.flow.destroy(port, id);
      oracle.remove(port, id);
    }
    for (let n = 0; n < 12; n++) {
      const [port, rule] = [r.below(PORTS), randomRule(r, r.pick(packets), PORTS)];
      // A twin has the same pattern, and must wait its turn.
      for (const each of r.chance(0.2)
        ? [rule, { ...rule, priority: r.below(2), actions: [{ action: 'count' }] }]
        : [rule]) {
        oracle.add(port, rig.flow.create(port, each), each);
      }
    }
    for (let port = 0; port < PORTS; port++) {
      const expected = packets.flatMap(({ bytes, length }) => oracle.forward(bytes.subarray(0, length), port));
      expect(shown(rig.send(packets, port))).toEqual(shown(expected));
    }
    expect(rig.drops).toEqual(oracle.drops);
    const counts = oracle.rules.map(({ port, id, hits, bytes }) => ({ port, id, hits, bytes }));
    expect(rig.flow.counts()).toEqual(counts.sort((a, b) => a.port - b.port || a.id - b.id));
  }
  expect(oracle.rules.some(({ hits }) => hits > 0)).toBe(true);
});
