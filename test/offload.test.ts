import { expect, test } from 'vitest';
import { Flag, Packet } from '../src/memory/packet.js';
import { Offload, VirtioHeader } from '../src/ports/tap/offload.js';
import { ethernet, ipv4, ipv6, tcp } from '../tools/packets.js';
import { Rig } from './support/rig.js';

/** Which segments a TAP port joins. links.test.ts has the kernel's view of them. */

const PAYLOAD = 100;

function joined(rig, frames) {
  const { arena, kernels } = rig.context;
  return rig.controller.engine.workshop.withCopy(new Uint8Array(4096), (list) => {
    for (const [n, bytes] of frames.entries()) {
      const packet = list + 1024 * (n + 1);
      arena.u32[list / 4 + n] = packet;
      arena.set32(packet, Packet.data, packet + Packet.SIZE);
      arena.set32(packet, Packet.length, bytes.length);
      arena.set16(packet, Packet.flags, Flag.segment);
      arena.u8.set(bytes, packet + Packet.SIZE);
    }
    return new Offload(arena, kernels).join(list, frames.length, list + 1024 - VirtioHeader.SIZE);
  });
}

test.for([
  ['IPv4', (id, segment) => ipv4({ id }, segment), [24, 25, 50, 51]],
  ['IPv6', (_, segment) => ipv6({}, segment), [70, 71]],
])('over %s, a change to any byte of the headers but a checksum keeps two segments apart', ([_, ip, checksums]) => {
  const rig = new Rig();
  const [first, second] = [0, 1].map((n) =>
    ethernet({}, ip(7 + n, tcp({ seq: 1000 + n * PAYLOAD, flags: 0x10 }, Buffer.alloc(PAYLOAD, n)))),
  );
  const harmless = [...second.keys()].filter(
    (at) => joined(rig, [first, second.map((byte, n) => (n === at ? byte ^ 0x40 : byte))]) === 2,
  );
  expect(harmless).toEqual([...checksums, ...[...second.keys()].slice(-PAYLOAD)]);
});
