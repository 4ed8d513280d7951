import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { CaptureError, CaptureReader, CutOffError } from '../src/ports/pcap/reader.js';
import { be16, be32, ethernet, ipv4, ipv6, join, mac, pcap, readPcap, udp } from '../tools/packets.js';
import { run, weir } from './support/cli.js';
import { dataPath, needs } from './support/needs.js';
import { scratch } from './support/scratch.js';
import { frames, tshark } from './support/tshark.js';

const FRAME = ethernet({}, ipv4({}, udp({})));

/** Reads a few bytes at a time, as from a pipe. */
function readAll(file, packets = []) {
  let at = 0;
  const reader = new CaptureReader((buffer, offset, length) => {
    const count = file.copy(buffer, offset, at, Math.min(file.length, at + Math.min(length, 7)));
    at += count;
    return count;
  });
  while (reader.next()) {
    packets.push({ time: reader.time, bytes: Buffer.alloc(reader.length) });
    reader.copyTo(packets.at(-1).bytes, 0);
  }
  return packets;
}

describe.for(['little', 'big'])('%s-endian', (order) => {
  const [u16, u32] = [be16, be32].map(
    (encode) => (value) => (order === 'big' ? encode(value) : encode(value).reverse()),
  );
  const block = (type, ...parts) => {
    const body = join(...parts, Array(-join(...parts).length & 3).fill(0));
    return join(u32(type), u32(body.length + 12), body, u32(body.length + 12));
  };
  const section = block(0x0a0d0d0a, u32(0x1a2b3c4d), u16(1), u16(0), u32(-1), u32(-1));
  const device = (...options) => block(1, u16(1), u16(0), u32(0), ...options);
  const resolution = (code) => join(u16(9), u16(1), [code, 0, 0, 0]);
  const packet = (index, ticks) => block(6, u32(index), u32(0), u32(ticks), u32(60), u32(60), FRAME);

  test.for([
    [0xa1b2c3d4, 7_000_005_000n],
    [0xa1b23c4d, 7_000_000_005n],
  ])('pcap with magic %i', ([magic, time]) => {
    const file = join(u32(magic), u16(2), u16(4), ...[0, 0, 65535, 1, 7, 5, 60, 60].map(u32), FRAME);
    expect(readAll(file)).toEqual([{ time, bytes: FRAME }]);
  });

  const pcapng = join(
    ...[section, device(), device(resolution(3)), device(resolution(0x82)), device(resolution(12))],
    ...[packet(0, 5), block(0xbad, [1, 2, 3]), packet(1, 5), packet(2, 5), packet(3, 5000), block(3, u32(60), FRAME)],
    ...[section, device(resolution(0)), packet(0, 2)],
  );

  test('pcapng with several sections, interfaces and time resolutions', () => {
    expect(readAll(pcapng)).toEqual(
      [5000n, 5_000_000n, 1_250_000_000n, 5n, 5n, 2_000_000_000n].map((time) => ({ time, bytes: FRAME })),
    );
  });

  test('pcapng that is cut off anywhere yields its whole packets', () => {
    const whole = readAll(pcapng);
    for (let length = 4; length < pcapng.length; length++) {
      const packets = [];
      try {
        readAll(pcapng.subarray(0, length), packets);
      } catch (error) {
        expect(error).toBeInstanceOf(CutOffError);
      }
      expect(packets).toEqual(whole.slice(0, packets.length));
      if (length === pcapng.length - 1) expect(packets).toHaveLength(5);
    }
  });

  test('pcapng that is damaged says how', () => {
    expect(() => readAll(join(section, packet(0, 0)))).toThrow('an interface that was not described');
    expect(() => readAll(join(section, u32(6), u32(2 ** 30), u32(0)))).toThrow('the limit is 1048576');
  });
});

test('raw IP and cooked packets get an Ethernet header', () => {
  const [v4, v6, zero, sender] = [ipv4({}, udp({})), ipv6({}, udp({})), '00:00:00:00:00:00', '02:01:02:03:04:05'];
  const read = (linkType, ...packets) => readAll(pcap(packets, linkType)).map(({ bytes }) => bytes);
  expect(read(101, v4.bytes(), v6.bytes())).toEqual(
    [v4, v6].map((packet) => ethernet({ src: zero, dst: zero }, packet)),
  );
  const expected = [ethernet({ src: sender, dst: zero }, v4)];
  expect(read(113, join([0, 0, 0, 1, 0, 6], mac(sender), [0, 0, 8, 0], v4.bytes()))).toEqual(expected);
  expect(read(276, join([8, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 6], mac(sender), [0, 0], v4.bytes()))).toEqual(expected);
  expect(() => read(105, FRAME)).toThrow(CaptureError);
});

test('frames from 0 to 262,144 bytes pass, and a longer one is refused', () => {
  const file = scratch();
  const packets = [0, 1, 13, 3584, 3585, 16385, 262144].map((length) => Buffer.alloc(length, length % 251));
  run('--port', `pcap:rx=${file('in.pcap', pcap(packets))},tx=${file('out.pcap')}`);
  expect(readFileSync(file('out.pcap')).equals(pcap(packets))).toBe(true);
  expect(() => readAll(pcap([Buffer.alloc(262145)]))).toThrow('the limit is 262144');
});

test('every real capture passes unchanged, as tshark sees it', (context) => {
  needs(context, 'data', 'tshark');
  const file = scratch();
  const names = readdirSync(dataPath('captures'));
  run(
    ...names.flatMap((name) => [
      '--port',
      `pcap:rx=${dataPath('captures', name)}`,
      `pcap:tx=${file(`${name}.pcapng`)}`,
    ]),
  );
  const cooked = 'mptcp-v1.pcap';
  const addresses = ['frame.time_epoch', 'ip.src', 'tcp.seq_raw'];
  expect(tshark(file(`${cooked}.pcapng`), addresses)).toEqual(tshark(dataPath('captures', cooked), addresses));
  const [sent, received] = [(name) => file(`${name}.pcapng`), (name) => dataPath('captures', name)].map((pathOf) => {
    execFileSync('mergecap', [
      '-a',
      '-I',
      'none',
      '-w',
      file('all'),
      ...names.filter((name) => name !== cooked).map(pathOf),
    ]);
    return frames(file('all'));
  });
  expect(sent).toEqual(received);
  expect(sent.length).toBeGreaterThan(names.length);
});

test('captures are merged by time, and packets leave at the time at which they came', () => {
  const file = scratch();
  const stamped = (...times) => pcap(times.map((time) => ({ bytes: FRAME, time })));
  const rules = file('merge.flow', 'flow create 0 transfer pattern end actions port_id id 2 / end');
  run(
    '--rules',
    rules,
    '--port',
    `pcap:rx=${file('a', stamped(1n, 2n, 7n))}`,
    `pcap:rx=${file('b', stamped(0n, 3n, 4n, 9n))}`,
    `pcap:tx=${file('out')}`,
  );
  expect(readPcap(readFileSync(file('out'))).map(({ time }) => time)).toEqual([0n, 1n, 2n, 3n, 4n, 7n, 9n]);
});

test('a gzipped capture gives the same packets, and a damaged one says so', () => {
  const file = scratch();
  const packed = gzipSync(pcap(Array(5000).fill(FRAME)));
  expect(run('--port', `pcap:rx=${file('in.pcap.gz', packed)}`, 'null').statistics.ports[1].txPackets).toBe(5000);
  expect(weir('run', '--port', `pcap:rx=${file('bad.gz', packed.fill(0xff, 10, 40))}`)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('is damaged gzip'),
  });
});
