import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { CaptureError, CaptureReader, CutOffError } from '../../src/ports/pcap/reader.js';
import { crc } from '../../src/protocol/crc.js';
import { be16, be32, ethernet, ipv4, ipv6, join, mac, pcap, readPcap, udp } from '../../tools/packets.js';
import { run, weir } from '../support/cli.js';
import { dataPath, needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { frames, tshark } from '../support/tshark.js';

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
    packets.push({ time: reader.time, bytes: Buffer.alloc(reader.length), missing: reader.missing || undefined });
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

  const option = (code, value) => join(u16(code), u16(value.length), value, Array(-value.length & 3).fill(0));
  const CHECKED = join(FRAME, be32(crc('crc32', [...FRAME])).reverse());
  /** The frame with its FCS, as far as a snapshot length goes. */
  const snapped = (captured, index, ...options) =>
    block(
      6,
      ...[index, 0, 0, captured, 64].map(u32),
      CHECKED.subarray(0, captured),
      Array(-captured & 3).fill(0),
      ...options,
    );
  const SNAPS = [64, 62, 60, 41];
  const classic = (word) =>
    join(
      ...[u32(0xa1b2c3d4), u16(2), u16(4), ...[0, 0, 65535, word].map(u32)],
      ...SNAPS.flatMap((captured) => [...[0, 0, captured, 64].map(u32), CHECKED.subarray(0, captured)]),
    );
  const flags = (fcs) => option(2, u32(1 | (fcs << 5)));
  const withFcs = {
    "pcap's link-type word": classic(0x24000001),
    'if_fcslen in bytes': join(section, device(option(13, [4])), ...SNAPS.map((n) => snapped(n, 0))),
    'if_fcslen in bits': join(section, device(option(13, [32])), ...SNAPS.map((n) => snapped(n, 0, flags(0)))),
    epb_flags: join(section, device(), ...SNAPS.map((n) => snapped(n, 0, option(1, [65]), flags(4)))),
    'epb_flags over if_fcslen': join(section, device(option(13, [2])), ...SNAPS.map((n) => snapped(n, 0, flags(4)))),
    'obsolete packet blocks': join(
      ...[section, device()],
      ...SNAPS.map((n) => join(u32(2), snapped(n, 0, flags(4)).subarray(4))),
    ),
    'simple packet blocks': join(
      ...SNAPS.flatMap((n) => [
        section,
        block(1, u16(1), u16(0), u32(n), option(13, [4])),
        block(3, u32(64), CHECKED.subarray(0, n)),
      ]),
    ),
  };
  const lengths = (file) => readAll(file).map(({ bytes, missing }) => [bytes, missing ?? 0]);

  test.for(Object.keys(withFcs))('an FCS that is declared by %s comes off, wherever a snapshot ends', (name) => {
    expect(lengths(withFcs[name])).toEqual([...Array(3).fill([FRAME, 0]), [FRAME.subarray(0, 41), 19]]);
  });

  test('tshark finds a right FCS in those files', (context) => {
    needs(context, 'tshark');
    const file = scratch()('all', join(withFcs['if_fcslen in bytes'], withFcs.epb_flags));
    const rows = tshark(file, ['eth.fcs.status'], '-o', 'eth.check_fcs:TRUE', '-Y', 'frame.cap_len == 64');
    expect(rows).toEqual([['1'], ['1']]);
  });

  test('a frame keeps its last bytes unless an FCS is declared for it', () => {
    const others = join(section, device(option(13, [4])), device(option(0, []), option(13, [4])), snapped(64, 1));
    for (const file of [classic(0x20000001), classic(0x04000001), others])
      expect(lengths(file)[0]).toEqual([CHECKED, 0]);
  });

  const nflog = block(1, u16(239), u16(0), u32(0));

  test('an interface of another link type costs only its own packets', () => {
    const file = scratch();
    const idle = run('--port', `pcap:rx=${file('idle', join(section, nflog, device(), packet(1, 0)))}`, 'null');
    expect([idle.statistics.ports[1].txPackets, idle.stderr.includes('warning')]).toEqual([1, false]);
    const mixed = join(section, nflog, device(), packet(0, 0), packet(1, 0), packet(0, 0), packet(1, 0));
    const used = run('--port', `pcap:rx=${file('used', mixed)}`, 'null');
    expect(used.statistics.ports[1].txPackets).toBe(2);
    expect(used.stderr).toContain('left out 2 packets of link type 239');
    expect(() => readAll(join(section, device(), nflog, packet(1, 0)))).toThrow('has link type 239');
  });

  test.for([order === 'little' ? '' : ',loop'])(
    'the output of rx=FILE%s has neither the FCS nor its length',
    (loop) => {
      const file = scratch();
      const input = `pcap:rx=${file('in', classic(0x24000001))}${loop}`;
      const { statistics } = run('--port', input, `pcap:tx=${file('out')}`, ...(loop ? ['--duration', '0.05'] : []));
      expect(lengths(readFileSync(file('out')).subarray(0, 24 + 3 * 76 + 57))).toEqual(lengths(classic(0x24000001)));
      expect(statistics.ports[1].txBytes).toBe(60 * statistics.ports[1].txPackets);
    },
  );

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

test('a packet of another link type is as long as its Ethernet frame would be', () => {
  const llc = join([0, 2, 0, 1, 0, 6], mac('02:01:02:03:04:05'), [0, 0, 0, 4], [0x42, 0x42, 3], Buffer.alloc(35));
  const snapshot = (captured, word) => {
    const file = pcap([join(llc, be32(0)).subarray(0, captured)]);
    file.writeUInt32LE(word, 20);
    file.writeUInt32LE(llc.length + 4, 36);
    const [{ bytes, missing = 0 }] = readAll(file);
    return [bytes.length, missing, bytes.readUInt16BE(12)];
  };
  expect([58, 56, 20, 10].map((captured) => snapshot(captured, 0x24000071))).toEqual([
    [52, 0, 38],
    [52, 0, 38],
    [18, 34, 38],
    [14, 38, 0],
  ]);
});

test('an original length that no frame can have gives way to the captured one', () => {
  const missing = (original) => {
    const file = pcap([FRAME]);
    file.writeUInt32LE(original, 36);
    return readAll(file)[0].missing ?? 0;
  };
  expect([0, 59, 2 ** 24, 2 ** 24 + 1, 2 ** 32 - 1].map(missing)).toEqual([0, 0, 2 ** 24 - 60, 0, 0]);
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
