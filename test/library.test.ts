import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Forwarder } from '../src/index.js';
import { ethernet, ipv4, pcap, udp } from '../tools/packets.js';
import { expectBalanced, until } from './support/cli.js';
import { scratch } from './support/scratch.js';

test.for([0, 1])('rules of old and new shapes come and go under traffic, with %i I/O workers', async (ioWorkers) => {
  const packets = Array.from({ length: 200 }, (_, src) => ethernet({}, ipv4({}, udp({ src }))));
  const weir = await Forwarder.open({
    ports: [`pcap:rx=${scratch()('in.pcap', pcap(packets))},loop`, 'null', 'null'],
    ioWorkers,
  });
  try {
    // Whatever else changes, one of these two takes every packet, so none may ever reach port 1.
    const catchAll = { transfer: true, priority: 9, pattern: [], actions: [{ action: 'port_id', id: 2 }] };
    let standing = weir.flow.create(1, catchAll);
    await weir.start();
    for (let round = 0; round < 3; round++) {
      const ids = packets.map((_, src) => {
        const pattern = [{ item: 'udp', src: (src + round) % 2 ? src : { spec: src, last: src + 1, mask: 0xffff } }];
        return weir.flow.create(0, {
          transfer: true,
          pattern,
          actions: [{ action: 'count' }, ...Array(round).fill({ action: 'dec_ttl' }), { action: 'drop' }],
        });
      });
      await until(() => weir.flow.count(0, ids[0]).hits > 0n);
      for (const id of ids) weir.flow.destroy(0, id);
      const next = weir.flow.create(1, catchAll);
      weir.flow.destroy(1, standing);
      standing = next;
      await sleep(5);
    }
    await weir.stop();
    const statistics = weir.statistics();
    expect(statistics.ports[1].txPackets).toBe(0);
    expect(statistics.drops.rule).toBeGreaterThan(0);
    expectBalanced(statistics);
  } finally {
    await weir.close();
  }
  expect(() => weir.flow.list(0)).toThrow('closed');
});
