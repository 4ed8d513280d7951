import { describe, expect, test } from 'vitest';
import { Flag, Packet } from '../../src/memory/packet.js';
import { Offload, VirtioHeader } from '../../src/ports/tap/offload.js';
import { be16, be32, checksum, ethernet, ipv4, ipv6, ipv6Extension, join, raw, tcp } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import { le16 } from '../support/sockets.js';

/** Which segments a TAP port joins, and how it cuts what only other hardware or kernels give. links.test.ts and tap.test.ts have the kernel's view of them. */

const PAYLOAD = 100;

function joined(rig, frames) {
  const { arena, kernels } = rig.context;
  return rig.controller.engine.memory.withCopy(new Uint8Array(4096), (list) => {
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

function segmentsOf(header, frame) {
  const rig = new Rig();
  const { arena, kernels } = rig.context;
  return rig.controller.engine.memory.withCopy(join(header, frame, Buffer.alloc(2048)), (slot) => {
    const [offload, to] = [new Offload(arena, kernels), slot + 1024];
    const headers = offload.examine(slot, frame.length);
    return [0, 1].map((n) => {
      offload.cut(slot, frame.length, n * PAYLOAD, PAYLOAD, to);
      return Buffer.from(arena.bytes(to, headers + PAYLOAD));
    });
  });
}

const WRAPPERS = {
  MPLS: (ip) => raw(join(be32(0x45000040), be32(0x60000140), ip.bytes()), { etherType: 0x8847 }),
  NSH: (ip) => raw(join([0x0f, 0xc2, 2, 3], be32(0x1ff), ethernet({}, ip)), { etherType: 0x894f }),
  PPPoE: (ip) =>
    raw(join([0x11, 0, 0, 1], be16(ip.bytes().length + 2), [0, ip.protocol === 4 ? 0x21 : 0x57], ip.bytes()), {
      etherType: 0x8864,
    }),
};

describe.for([
  ['IPv4', 1, (id, segment, isPlain) => ipv4({ id, options: isPlain ? [] : [1, 1, 1, 0] }, segment)],
  ['IPv6', 4, (_, segment, isPlain) => ipv6({}, isPlain ? segment : ipv6Extension(60, [1, 4, 0, 0, 0, 0], segment))],
])('TCP over %s', ([_, kind, ip]) => {
  const data = Buffer.from(Array.from({ length: 2 * PAYLOAD }, (_, n) => n));
  const frames = (wrap, isPlain) =>
    [
      [0, data],
      [0, data.subarray(0, PAYLOAD)],
      [1, data.subarray(PAYLOAD)],
    ].map(([n, bytes]) => ethernet({}, wrap(ip(7 + n, tcp({ seq: n * PAYLOAD }, bytes), isPlain))));

  test.for(Object.keys(WRAPPERS))('is cut behind %s', (name) => {
    const [bundle, ...segments] = frames(WRAPPERS[name], false);
    const from = bundle.length - data.length - 20;
    bundle.writeUInt16BE(checksum(bundle.subarray(from)), from + 16);
    expect(segmentsOf(join([1, kind], ...[0, PAYLOAD, from, 16].map(le16)), bundle)).toEqual(segments);
  });

  test('is cut when a card has merged and verified it', () => {
    const [bundle, ...segments] = frames((packet) => packet, true);
    bundle.writeUInt16BE(0xdead, bundle.length - data.length - 4);
    expect(segmentsOf(join([2, kind], ...[0, PAYLOAD, 0, 0].map(le16)), bundle)).toEqual(segments);
  });
});
