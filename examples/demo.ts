/** `npm start`: loops a few thousand made-up flows through examples/gateway.flow for three seconds. It needs no privilege. */
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Forwarder, runScript } from 'weir-forwarder';
import { ethernet, ipv4, pcap, tcp, udp } from '../tools/packets.js';

const traffic = Array.from({ length: 4000 }, (_, n) => {
  const [src, port] = [`10.1.${n >> 8}.${n & 255}`, 1024 + n];
  if (n % 20 === 0) return ethernet({}, ipv4({ src, dst: '203.0.113.9' }, tcp({ src: port, dst: 23 })));
  if (n % 20 < 4) return ethernet({}, ipv4({ src, dst: '203.0.113.53' }, udp({ src: port, dst: 53 })));
  return ethernet({}, ipv4({ src, dst: n % 20 < 10 ? '10.20.0.7' : '203.0.113.80' }, tcp({ src: port, dst: 443 })));
});

const folder = mkdtempSync(join(tmpdir(), 'weir-demo-'));
writeFileSync(join(folder, 'lan.pcap'), pcap(traffic));
const weir = await Forwarder.open({ ports: [{ type: 'pcap', rx: join(folder, 'lan.pcap'), loop: true }, 'null'] });
rmSync(folder, { recursive: true });

const [error] = runScript(weir, { file: fileURLToPath(new URL('gateway.flow', import.meta.url)) });
if (error) throw new Error(`gateway.flow, line ${error.line}: ${error.message}`);

console.log(`Forwarding ${traffic.length} flows through examples/gateway.flow on one core:`);
await weir.start();
for (let second = 1, before = weir.statistics(); second <= 3; second++) {
  await sleep(1000);
  const now = weir.statistics();
  const rate = (count: (statistics: typeof now) => number): string =>
    `${((count(now) - count(before)) / (now.seconds - before.seconds) / 1e6).toFixed(2)} Mpps`;
  console.log(
    `  ${second} s  received ${rate((s) => s.ports[0].rxPackets)}, sent ${rate((s) => s.ports[1].txPackets)}, dropped ${rate((s) => s.drops.rule)}`,
  );
  before = now;
}
await weir.stop();

console.log('Rule hits:');
for (const { port, id, hits } of weir.flow.counts()) {
  const rule = weir.flow.list(port).find((candidate) => candidate.id === id);
  console.log(`  port ${port} #${id} ${hits.toLocaleString('en').padStart(12)}  ${rule?.summary}`);
}
await weir.close();
