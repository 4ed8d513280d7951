import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { allowedCpus } from '../../src/linux/thread.js';
import { be32, ethernet, ipv4, pcap, readPcap, udp } from '../../tools/packets.js';
import { example, run, start, weir } from '../support/cli.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { tshark } from '../support/tshark.js';

const FRAME = ethernet({}, ipv4({}, udp({})));
const sentTo = (path) => readPcap(readFileSync(path)).map(({ bytes }) => bytes);

test('policy routing on three capture ports gives the right bytes, checksums and count', (context) => {
  const file = scratch();
  const query = ({ dst = 53, ttl = 64, macs = {} }) =>
    ethernet(macs, ipv4({ src: '172.20.0.8', dst: '172.30.0.8', ttl }, udp({ dst })));
  const rule =
    'flow create 2 ingress transfer pattern eth / ipv4 src is 172.20.0.8 dst is 172.30.0.8 proto is 17 / udp dst is 53 / end actions dec_ttl / set_mac_src mac_addr 00:00:00:00:00:11 / set_mac_dst mac_addr 00:00:5e:00:01:fa / port_id id 0 / count / end';
  const { stdout, statistics } = run(
    ...[
      '--port',
      `pcap:rx=${file('0.in', pcap([query({})]))},tx=${file('0.out')}`,
      '--port',
      `pcap:tx=${file('1.out')}`,
    ],
    ...[
      '--port',
      `pcap:rx=${file('2.in', pcap([query({}), query({ dst: 54 }), query({ ttl: 2 }), query({ ttl: 1 })]))},tx=${file('2.out')}`,
    ],
    ...['--rules', file('policy.flow', rule)],
  );
  const macs = { src: '00:00:00:00:00:11', dst: '00:00:5e:00:01:fa' };
  expect(stdout).toBe('Flow rule #0 created\n');
  expect(sentTo(file('0.out'))).toEqual([query({ macs, ttl: 63 }), query({ macs, ttl: 1 })]);
  expect(sentTo(file('1.out'))).toEqual([query({})]);
  expect(sentTo(file('2.out'))).toEqual([query({ dst: 54 })]);
  expect(statistics).toMatchObject({ drops: { 'ttl-expired': 1 }, rules: [{ port: 2, id: 0, hits: 2, bytes: 120 }] });
  needs(context, 'tshark');
  expect(tshark(file('0.out'), ['ip.checksum.status', 'udp.checksum.status']).flat()).toEqual(['1', '1', '1', '1']);
});

test.for([
  ['1', '0'],
  ['2', '0'],
  ['3', '1'],
  ['2', '2'],
])('with %s workers and %s for I/O, a replay loses nothing and keeps each flow in order', ([workers, ioWorkers]) => {
  const file = scratch();
  const packets = Array.from({ length: 20_000 }, (_, n) => ethernet({}, ipv4({}, udp({ src: n % 50 }, be32(n)))));
  const input = file('in.pcap', pcap(packets));
  const rules = file('count.flow', 'flow create 0 transfer pattern udp / end actions count / end');
  const ports = ['a', 'b'].map((name) => `pcap:rx=${input},tx=${file(name)}`);
  const { statistics } = run('--port', ...ports, '--rules', rules, '--workers', workers, '--io-workers', ioWorkers);
  expect(statistics.rules[0].hits).toBe(40_000);
  const byFlow = (frames) =>
    frames
      .toSorted((a, b) => a.readUInt16BE(34) - b.readUInt16BE(34))
      .map((frame) => frame.readUInt32BE(42))
      .join();
  for (const name of ['a', 'b']) expect(byFlow(sentTo(file(name))) === byFlow(packets)).toBe(true);
});

describe('a run ends', () => {
  test.for(['SIGINT', 'SIGTERM'])('on %s, with its books balanced', async (signal) => {
    const forwarder = await start([
      '--port',
      `pcap:rx=${scratch()('in.pcap', pcap([FRAME]))},loop`,
      'null',
      '--io-workers',
      '1',
    ]);
    await forwarder.stop(signal);
    expect(forwarder.stderr).toContain('forwarded for');
  });

  test('after its duration', () => {
    const { statistics } = run(
      '--port',
      `pcap:loop,rx=${scratch()('in.pcap', pcap([FRAME]))}`,
      'null',
      '--duration',
      '0.2',
    );
    expect(statistics.seconds).toBeGreaterThanOrEqual(0.19);
    expect(statistics.ports[1].txBytes).toBe(statistics.ports[0].rxPackets * 60);
    expect(statistics.ports[1].txPackets).toBeGreaterThan(1);
  });

  test('with a warning at the cut of a capture', () => {
    const { stderr, statistics } = run(
      '--port',
      `pcap:rx=${scratch()('cut.pcap', pcap([FRAME, FRAME, FRAME]).subarray(0, -1))}`,
    );
    expect(stderr).toMatch(/warning: .*cut.pcap is cut off after 2 whole packets/);
    expect(statistics.ports[0].txPackets).toBe(2);
  });
});

describe('bad input', () => {
  test.for([
    ['run', 2, 'give at least one --port'],
    ['run --port tpa:t0', 2, 'did you mean "tap"?'],
    ['run --port tap:', 2, "give the interface's name"],
    ['run --port tap:a-name-that-is-too-long', 2, 'at most 15 bytes'],
    ['run --port pcap:tx=x,loop', 2, 'loop needs rx=FILE'],
    ['run --port null:speed=1', 2, 'unknown option "speed"'],
    ['run --port null --workers 0', 2, 'from 1 to 64'],
    ['run --port null --cpus 1023', 2, 'CPU 1023 is not available'],
    ['run --port xdp:weir-absent', 1, 'there is no such interface'],
    ['run --port pcap:rx=absent.pcap', 1, 'cannot read absent.pcap: no such file'],
    ['run --port pcap:rx=package.json', 1, 'package.json is not a pcap or pcapng capture'],
    ['run --port pcap:tx=absent/out.pcap', 1, 'create the folder'],
    ['run --port null --stats-json absent/stats.json', 1, 'create the folder'],
    ['run --port null --rules src', 1, 'it is a folder'],
    ['check absent.flow', 1, 'cannot read absent.flow'],
  ])('weir %s', ([words, status, cause]) => {
    const result = weir(...words.split(' '));
    expect(result).toMatchObject({ status, stderr: expect.stringContaining(cause) });
    expect(result.stderr).not.toMatch(/^\s+at /m);
  });

  test('an output that is an input, under any name, is refused', () => {
    const file = scratch();
    const [input, rules] = [file('in.pcap', pcap([FRAME])), file('rules.flow', '# none')];
    symlinkSync(input, file('alias.pcap'));
    for (const words of [[`pcap:tx=${file('alias.pcap')}`], [`pcap:tx=${rules}`], ['--stats-json', input]]) {
      const result = weir('run', '--rules', rules, '--port', `pcap:rx=${input}`, ...words);
      expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('is also the input') });
    }
    expect(sentTo(input)).toEqual([FRAME]);
  });

  test('a wrong rule stops the run before any output is touched', () => {
    const file = scratch();
    const rules = file('rules.flow', '\nflow create 0 ingress pattern eht / end actions drop / end');
    const result = weir(
      'run',
      '--rules',
      rules,
      '--port',
      `pcap:tx=${file('old', 'keep me')}`,
      `pcap:tx=${file('new')}`,
    );
    expect(result).toMatchObject({
      status: 1,
      stderr: `${rules}:2:31: error: unknown item "eht"; did you mean "eth"?\n`,
    });
    expect([readFileSync(file('old'), 'utf8'), existsSync(file('new'))]).toEqual(['keep me', false]);
  });
});

test('check goes on after an error', () => {
  const rules = scratch()(
    'rules.flow',
    'flow flush 3\nflow create 2 ingress pattern end actions queue index 99 / end\nnonsense',
  );
  const { status, stdout, stderr } = weir('check', '--ports', '3', '--queues', '100', rules);
  expect([status, stdout]).toEqual([1, 'Flow rule #0 created\n']);
  expect(stderr.match(/:\d+:\d+: error/g)).toEqual([':1:12: error', ':3:1: error']);
  expect(weir('check', example('gateway.flow'))).toMatchObject({ status: 0, stderr: '' });
});

test('npm start shows rates and rule hits, and ends', () => {
  const output = execFileSync('npm', ['start'], { encoding: 'utf8' });
  expect(output).toMatch(/received [\d.]+ Mpps/);
  expect(output).toMatch(/[1-9][\d,]* +ETH IPV4 => COUNT VXLAN_ENCAP/);
});

test('weir bench makes a packet for each rule, and says how fast they went and where', () => {
  const rules = `flow create 0 ingress pattern ipv4 dst spec 10.0.0.0 dst prefix 8 / tcp dst is 22 / end actions drop / end
    flow create 0 ingress pattern ipv6 / end actions queue index 1 / end`;
  const { packetsPerSecond, fates } = JSON.parse(
    weir('bench', scratch()('rules', rules), '--duration', '0.2', '--json').stdout,
  );
  expect(packetsPerSecond.max).toBeGreaterThan(0);
  expect(fates).toEqual({ 'sent from port 1': 0.5, 'dropped: rule': 0.5 });
});

test('a polling worker has its CPU to itself, unless there is no other', async () => {
  const [cpu, ...others] = allowedCpus();
  const job = await start(['--port', 'null', '--poll', '--workers', '1', '--cpus', `${cpu}`]);
  const tasks = `/proc/${job.child.pid}/task`;
  const threads = readdirSync(tasks).map((id) => readFileSync(`${tasks}/${id}/status`, 'utf8'));
  const sharing = threads.filter((status) => new RegExp(`Cpus_allowed_list:\\s${cpu}\\b`).test(status));
  expect(sharing).toHaveLength(others.length > 0 ? 1 : threads.length);
  expect(sharing.join()).toContain('weir-worker0');
  await job.stop();
});
