import { expect, test } from 'vitest';
import { Interpreter } from '../oracle/interpreter.js';
import { randomPacket } from '../oracle/random-packets.js';
import { prepare, randomActions, randomRule, randomUpdate } from '../oracle/random-rules.js';
import { IN_GUEST } from '../support/pace.js';
import { seeded } from '../support/random.js';
import { Rig } from '../support/rig.js';
import { isCarried, Wires } from '../support/wires.js';

const PORTS = 3;
const SEEDS = Array.from({ length: Number(process.env.WEIR_SEEDS ?? 1) }, (_, n) => n + 2);
const [ROUNDS, RULES] = IN_GUEST ? [1, 12] : [3, 12];

/** Frames that a wire carries as they are. An XDP port would finish a checksum that looks unfinished, which the oracle does not. */
function wireFrames(r, count) {
  const frames = r
    .times(count, () => randomPacket(r))
    .map(({ bytes, length }) => bytes.subarray(0, length))
    .filter(isCarried);
  const finished = new Rig().finishChecksums(frames);
  return frames.filter((frame, n) => frame.equals(finished[n]));
}

const shares = { xdp: [], tc: [] };

/** The two paths keep no order between them. */
const shown = (frames) => frames.map((frame) => frame.toString('hex')).sort();

test.for(['xdp', 'tc'].flatMap((hook) => SEEDS.map((seed) => [hook, seed])))(
  'on the %s hook, what leaves is what the interpreter says: seed %i',
  async ([hook, seed], context) => {
    const r = seeded(seed);
    const frames = wireFrames(r, 150);
    const wires = await Wires.open(context, hook, { ports: PORTS });
    const [{ weir }, oracle] = [wires, new Interpreter(PORTS)];
    for (let port = 0; port < PORTS; port++) prepare(weir, port);

    for (let round = 0; round < ROUNDS; round++) {
      for (const { port, id } of oracle.rules.filter(() => r.chance(0.6))) {
        weir.flow.destroy(port, id);
        oracle.remove(port, id);
      }
      for (let n = 0; n < RULES; n++) {
        const bytes = r.pick(frames);
        const [port, rule] = [r.below(PORTS), randomRule(r, { bytes, length: bytes.length }, PORTS)];
        oracle.add(port, weir.flow.create(port, rule), rule);
      }
      for (const rule of oracle.rules.filter(() => r.chance(0.1))) {
        const actions = randomActions(r, rule, PORTS).filter(({ action }) => action !== 'passthru');
        weir.flow.update(rule.port, rule.id, actions);
        oracle.update(rule.port, rule.id, actions);
      }
      for (const [port, id, actions] of r.times(round * 2, () => [r.below(PORTS), ...randomUpdate(r)])) {
        weir.indirect.update(port, id, actions);
        oracle.updateIndirect(port, id, actions);
      }
      for (let port = 0; port < PORTS; port++) {
        expect(weir.hairpin(port).hook).toBe(hook);
        const { bursts, expected } = oracle.foresee(
          frames.map((bytes) => ({ bytes, length: bytes.length })),
          port,
          isCarried,
        );
        const sent = wires.ends.map(() => []);
        for (const burst of bursts)
          for (const [n, some] of (
            await wires.send(
              burst.map(({ bytes }) => bytes),
              port,
            )
          ).entries())
            sent[n].push(...some);
        expect(sent.map(shown)).toEqual(
          sent.map((_, n) => shown(expected.flatMap(({ port, bytes }) => (port === n ? [bytes] : [])))),
        );
      }
      expect(wires.drops).toEqual(oracle.drops);
      const counts = oracle.rules.map(({ port, id, hits, bytes }) => ({ port, id, hits, bytes }));
      expect(weir.flow.counts()).toEqual(counts.sort((a, b) => a.port - b.port || a.id - b.id));
    }

    const total = (counter) => weir.statistics().ports.reduce((sum, port) => sum + port[counter], 0);
    const share = total('hairpinPackets') / total('rxPackets');
    await context.annotate(`${Math.round(100 * share)}% of ${total('rxPackets')} packets stayed in the kernel`);
    shares[hook].push(share);
  },
);

test('much of that traffic stayed in the kernel', () => {
  for (const each of Object.values(shares)) expect(each.reduce((a, b) => a + b) / each.length).toBeGreaterThan(0.3);
});
