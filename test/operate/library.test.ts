import { existsSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Forwarder } from '../../src/index.js';
import { connectControl } from '../../src/operate/control-socket.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { background, until, WEIR } from '../support/cli.js';
import { scratch } from '../support/scratch.js';

async function open(options) {
  const weir = await Forwarder.open({ ports: ['null', 'null'], ...options });
  onTestFinished(() => weir.close());
  return weir;
}

/** This thread must go on serving, so the command runs beside it. */
async function command(...words) {
  const job = background(process.execPath, [WEIR, ...words]);
  expect(await job.exited, job.stderr).toBe(0);
  return job.stdout;
}

test("ctl, top, trace and capture work on a program's forwarder, which also serves metrics", async () => {
  const file = scratch();
  const [control, input] = [file('socket'), file('in.pcap', pcap([ethernet({}, ipv4({}, udp({ dst: 53 })))]))];
  const weir = await open({ ports: [`pcap:rx=${input},loop`, 'null'], control, metrics: 0 });
  weir.flow.create(0, { ingress: true, pattern: [{ item: 'udp', dst: 53 }], actions: [{ action: 'count' }] });
  await weir.start();
  const [socket, url] = [['--control', weir.controlSocket], weir.metricsUrl];
  expect(await command('ctl', ...socket, 'show config')).toContain('pattern udp dst is 53 / end actions count / end');
  expect(await command('top', ...socket)).toContain('pcap');
  expect(await command('trace', ...socket, '--pattern', 'udp dst is 53')).toContain('rule #0 of port 0');
  await command('capture', ...socket, '--count', '3', '-w', file('seen.pcapng'));
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/metrics$/);
  expect(await (await fetch(url)).text()).toMatch(/^weir_rule_\w+\{.*\} [1-9]/m);
  await weir.stop();
  expect([existsSync(control), weir.controlSocket]).toEqual([false, undefined]);
  await expect(fetch(url)).rejects.toThrow();
});

test('"quit" closes the forwarder, unless the program listens for it', async () => {
  const weir = await open({ control: scratch()('socket') });
  await weir.start();
  const asked = new Promise((resolve) => weir.once('quit', resolve));
  await command('ctl', '--control', weir.controlSocket, 'quit');
  await asked;
  expect(await command('ctl', '--control', weir.controlSocket, 'show drops')).toBe('none\n');
  await command('ctl', '--control', weir.controlSocket, 'quit');
  await until(() => weir.controlSocket === undefined);
  await vi.waitFor(() => expect(() => weir.statistics()).toThrow('closed'), 10_000);
});

test('a capture that its client has left does not outlive the forwarder', async () => {
  const weir = await open({ control: scratch()('socket') });
  await weir.start();
  const client = await connectControl(weir.controlSocket);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  await client.ask('startCapture', {});
  const timers = vi.getTimerCount();
  await weir.stop();
  expect([timers, vi.getTimerCount()]).toEqual([1, 0]);
});

test('without the options nothing listens, and a wrong or taken address is named', async () => {
  const [plain, first] = [await open({}), await open({ metrics: { port: 0 } })];
  await Promise.all([plain.start(), first.start()]);
  expect([plain.controlSocket, plain.metricsUrl, first.controlSocket]).toEqual([undefined, undefined, undefined]);
  const second = await open({ metrics: Number(new URL(first.metricsUrl).port) });
  await expect(second.start()).rejects.toThrow('the port is in use');
  for (const metrics of ['9100', 70_000, null, { prot: 1 }, { host: '', port: 1 }])
    await expect(open({ metrics })).rejects.toThrow('metrics takes a port');
  await expect(open({ control: 1 })).rejects.toThrow('control takes true or the path');
});
