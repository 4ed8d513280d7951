import { readdirSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Forwarder } from '../../src/api/forwarder.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { expectBalanced, until } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

const workerThreads = () =>
  readdirSync('/proc/self/task').filter((id) => {
    try {
      return readFileSync(`/proc/self/task/${id}/comm`, 'utf8') === 'weir-worker0\n';
    } catch {
      return false;
    }
  });

async function running() {
  const input = scratch()('in.pcap', pcap([ethernet({}, ipv4({}, udp({})))]));
  const weir = await Forwarder.open({ ports: [`pcap:rx=${input},loop`, 'null'], workers: 1, ioWorkers: 0 });
  const logs = [];
  onTestFinished(() => weir.close());
  weir.on('log', ({ message }) => logs.push(message));
  await weir.start();
  async function restart() {
    const { restarts } = weir.statistics().workers;
    await until(() => weir.pool.restart(0));
    await until(() => weir.statistics().workers.restarts > restarts);
    const sent = weir.statistics().ports[1].txPackets;
    await until(() => weir.statistics().ports[1].txPackets > sent);
  }
  return { weir, logs, restart };
}

test("a restarted worker's successor has its thread, since an ended thread's memory is never all freed", async () => {
  const { weir, logs, restart } = await running();
  const threads = workerThreads();
  for (let n = 0; n < 3; n++) await restart();
  expect([workerThreads(), threads.length]).toEqual([threads, 1]);
  expect(logs).toEqual(Array(3).fill('worker0 was ended, and is being replaced'));
  await weir.stop();
  expectBalanced(weir.statistics());
});

test('a worker that does not leave loses its thread', async () => {
  const { weir, restart } = await running();
  const { connection } = weir.client;
  const [threads, call] = [workerThreads(), connection.call.bind(connection)];
  vi.spyOn(connection, 'call').mockImplementation(
    (name, ...values) => name !== 'tellWorkerToLeave' && call(name, ...values),
  );
  await restart();
  expect(workerThreads()).not.toContain(threads[0]);
  await weir.stop();
  expectBalanced(weir.statistics());
});
