/** TAP devices as others leave them, and offload beside the kernel's own segmentation. */
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ProgramLoad } from '../../src/linux/bpf/objects.js';
import { createUring, Params, URING_MEMORY } from '../../src/linux/io-uring.js';
import { check, libc, pack, pointerInto, pointerTo, SYSTEM_CALLS } from '../../src/linux/libc.js';
import {
  be16,
  be32,
  checksum,
  ethernet,
  ipv4,
  ipv6,
  ipv6Extension,
  join,
  mac,
  pcap,
  readPcap,
  tcp,
  udp,
  vlan,
} from '../../tools/packets.js';
import { start, until, WEIR } from '../support/cli.js';
import { openLab } from '../support/hosts.js';
import { linuxFrom } from '../support/needs.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';
import { inside, int, le16, openTap, sendFrame, sendSegmented } from '../support/sockets.js';

const [MULTI_QUEUE, VNET_HDR] = [0x100, 0x4000];
const [TCPV4, TCPV6, ECN] = [1, 4, 0x80];
const LAST = ethernet({}, Buffer.from('the last frame that this test sends, padded out'));
const payload = (length) => Buffer.from(Array.from({ length }, (_, n) => (n * 7) % 251));

/** What a capture port has written, once that ends with LAST. */
async function written(path) {
  const frames = () => readPcap(readFileSync(path)).map(({ bytes }) => bytes);
  await until(() => frames().at(-1)?.equals(LAST));
  return frames().slice(0, -1);
}

/** As a stack leaves a frame for its card: the transport's checksum holds the sum of the pseudo-header. */
function unfinished(frame, from, at) {
  const bytes = join(frame);
  bytes.writeUInt16BE(checksum(frame.subarray(from)), from + at);
  return bytes;
}

/** A socket filter that takes nothing. */
function loadRefusal() {
  const [code, license] = [int(0xb7, 0, 0x95, 0), Buffer.alloc(8)];
  const request = pack(ProgramLoad, { count: 2, instructions: pointerTo(code), license: pointerTo(license) });
  request.writeUInt32LE(1);
  return check(libc.syscallWith(SYSTEM_CALLS.bpf, 5, request, request.length), 'bpf');
}

test('nothing that an earlier user left on a device changes or holds back a frame', async (context) => {
  const [lab, file] = [openLab(context), scratch()];
  for (const name of ['on', 'off']) {
    inside(lab, 'switch', () => {
      const [fd, program, refuse] = [openTap(name, VNET_HDR | MULTI_QUEUE), loadRefusal(), int(6, 0)];
      const values = {
        TUNSETPERSIST: [0x400454cb, 1],
        TUNSETOFFLOAD: [0x400454d0, 0x0f],
        TUNSETLINK: [0x400454cd, 0xfffe],
      };
      const structures = {
        TUNSETVNETHDRSZ: [0x400454d8, int(20)],
        TUNSETVNETLE: [0x400454dc, int(1)],
        TUNSETSNDBUF: [0x400454d4, int(1)],
        TUNSETTXFILTER: [0x400454d1, join(le16(0), le16(1), mac('02:09:09:09:09:09'))],
        TUNATTACHFILTER: [0x401054d5, Buffer.from(BigUint64Array.of(1n, pointerTo(refuse)).buffer)],
        TUNSETFILTEREBPF: [0x800454e1, int(program)],
        TUNSETSTEERINGEBPF: [0x800454e0, int(program)],
        TUNSETCARRIER: [0x400454e2, int(0)],
      };
      for (const [step, [command, value]] of Object.entries(values)) check(libc.ioctlValue(fd, command, value), step);
      for (const [step, [command, value]] of Object.entries(structures)) check(libc.ioctl(fd, command, value), step);
      // Only some kernels have TUNSETVNETBE, which counts once TUNSETVNETLE is off.
      if (libc.ioctl(fd, 0x400454de, int(1)) === 0) libc.ioctl(fd, 0x400454dc, int(0));
      for (const each of [fd, program]) libc.close(each);
    });
  }
  const ports = ['on', 'off'].flatMap((name) => [`tap:${name},offload=${name}`, `pcap:tx=${file(name)}`]);
  const job = await start(['--port', ...ports, '--workers', '1'], lab);
  const segment = (seq, bytes, id) => ethernet({}, ipv4({ id }, tcp({ seq }, bytes)));
  const data = payload(1500);
  for (const name of ['on', 'off']) {
    await until(() => lab.run('switch', `ip link show ${name}`).includes('state UP'));
    expect(lab.run('switch', `ip link show ${name}`)).toContain('link/ether');
    inside(lab, 'switch', () => {
      sendFrame(name, unfinished(segment(1, data, 5), 34, 16), { kind: TCPV4, size: 1000, from: 34, at: 16 });
      sendFrame(name, LAST);
    });
    expect(await written(file(name))).toEqual([
      segment(1, data.subarray(0, 1000), 5),
      segment(1001, data.subarray(1000), 6),
    ]);
  }
  await job.stop();
});

test('a device that another program has is refused, and left as it is', async (context) => {
  const lab = openLab(context);
  const second = (port) =>
    spawnSync(...lab.command('switch', process.execPath, WEIR, 'run', '--port', port, '--duration', '0'), {
      encoding: 'utf8',
    });
  const refused = { status: 1, stderr: expect.stringContaining('another program has the device open') };
  lab.run('switch', 'ip tuntap add empty mode tap');
  lab.run('switch', 'ip link set empty txqueuelen 0');
  const job = await start(['--port', 'tap:ours', 'tap:empty'], lab);
  expect(job.stderr).toContain('ip link set empty txqueuelen');
  expect(second('tap:ours')).toMatchObject(refused);
  expect(lab.run('switch', 'ethtool -k ours')).toContain('tx-tcp-segmentation: on');
  await job.stop();

  // As a virtual machine's monitor keeps the queues that its guest does not use yet.
  const fd = inside(lab, 'switch', () => openTap('theirs', MULTI_QUEUE));
  onTestFinished(() => void libc.close(fd));
  check(libc.ioctl(fd, 0x400454d9, join(Buffer.alloc(16), le16(0x400), Buffer.alloc(22))), 'IFF_DETACH_QUEUE');
  expect(second('tap:theirs')).toMatchObject(refused);
});

const DATA = payload(3501);
const options = [1, 1, 8, 10, ...be32(1), ...be32(2)];
const bulk = (flags = 0x19) => tcp({ seq: 2 ** 32 - 1500, flags, options }, DATA);
const routed = (inner) => ipv6Extension(0, [1, 4, 0, 0, 0, 0], ipv6Extension(60, [1, 12, ...Array(12).fill(0)], inner));
/** A datagram whose checksum comes to 0. */
const ZERO_SUM = udp({}, ethernet({}, ipv4({}, udp({}, [0, 0]))).subarray(40, 42));

/** Each is a packet, how it is to be cut, and how far from its end the transport header and its checksum are. */
const LEFT_TO_THE_CARD = [
  [ipv4({ id: 0xfffe }, bulk()), TCPV4, 32 + DATA.length, 16],
  [ipv4({ options: [1, 1, 1, 0] }, bulk()), TCPV4, 32 + DATA.length, 16],
  [ipv4({}, bulk(0x90)), TCPV4 | ECN, 32 + DATA.length, 16],
  [ipv6({}, bulk()), TCPV6, 32 + DATA.length, 16],
  [ipv6({}, routed(bulk())), TCPV6, 32 + DATA.length, 16],
  [vlan(5, ipv4({}, bulk())), TCPV4, 32 + DATA.length, 16],
  [vlan(5, vlan(6, ipv6({}, bulk())), 0x88a8), TCPV6, 32 + DATA.length, 16],
  [ipv4({}, ZERO_SUM), 0, 10, 6],
  [ipv6({}, routed(udp({}, payload(33)))), 0, 41, 6],
  [ipv4({}, ipv6({}, tcp({}, payload(7)))), 0, 27, 16],
];

test('with offload, frames are those that the kernel makes without it', async (context) => {
  const [lab, file] = [openLab(context), scratch()];
  const ports = ['on', 'off'].flatMap((name) => [`tap:${name},offload=${name},mtu=2000`, `pcap:tx=${file(name)}`]);
  const job = await start(['--port', ...ports, '--workers', '1'], lab);
  const seen = [];
  // Earlier kernels refuse UDP_SEGMENT on a device without checksum offload.
  const bundlesUdp = linuxFrom('6.11');
  for (const name of ['on', 'off']) {
    const setup = `link set ${name} address 02:00:00:00:00:01
      address add 10.9.0.1/24 dev ${name}
      neighbour add 10.9.0.2 lladdr 02:00:00:00:00:02 dev ${name}
      link add tunnel up type vxlan id 7 remote 10.9.0.2 dstport 4789 srcport 4000 4001 udpcsum dev ${name}`;
    lab.run('switch', `ip -batch ${file('setup', setup)}`);
    inside(lab, 'switch', () => {
      for (const device of [name, 'tunnel']) {
        for (const [packet, kind, back, at] of LEFT_TO_THE_CARD) {
          const frame = ethernet({}, packet);
          const from = frame.length - back;
          sendFrame(device, unfinished(frame, from, at), { kind, size: kind && 1000, from, at });
        }
      }
      if (bundlesUdp) sendSegmented('10.9.0.2', DATA, 1000);
      sendFrame(name, LAST);
    });
    seen.push(await written(file(name)));
    lab.run('switch', `ip -batch ${file('undo', `link delete tunnel\naddress flush dev ${name}`)}`);
  }
  await job.stop();

  // The kernel's own UDP headers have random identifications, and its socket a random port.
  const comparable = (frame) => {
    if (frame.readUInt32BE(26) !== 0x0a090001) return frame.toString('hex');
    expect(checksum(join([0, 17], be16(frame.length - 34), frame.subarray(26)))).toBe(0);
    return join(frame.subarray(0, 18), frame.subarray(36, 40), frame.subarray(42)).toString('hex');
  };
  expect(seen[0].map(comparable)).toEqual(seen[1].map(comparable));
  expect(seen[0]).toHaveLength(2 * (7 * 4 + 3) + (bundlesUdp ? 4 : 0));
  expect(seen[0][28].readUInt16BE(40)).toBe(0xffff);
});

test('a packet that a capture cut short is not sent', async (context) => {
  const [lab, file] = [openLab(context), scratch()];
  const capture = pcap([LAST, LAST]);
  capture.writeUInt32LE(1000, 36);
  const job = await start(['--port', `pcap:rx=${file('in', capture)}`, 'tap:out'], lab);
  await until(() => lab.run('switch', 'cat /sys/class/net/out/statistics/rx_packets') !== '0\n');
  expect(await job.stop()).toMatchObject({ drops: { 'cut-short': 1 }, ports: [{}, { txPackets: 1 }] });
});

test("io_uring's two areas each begin on a page of 64 KB, and have it to themselves", () => {
  const { heap } = new Rig().controller.engine.memory;
  const spy = vi.spyOn(libc, 'syscallWith').mockReturnValue(0);
  onTestFinished(() => spy.mockRestore());
  const memory = heap.allocate(URING_MEMORY);
  createUring(heap.arena, memory);
  const [submissions, rings] = [Params.sqMemory, Params.cqMemory].map(({ offset }) =>
    Number((spy.mock.calls[0][2] as Buffer).readBigUInt64LE(offset) - pointerInto(heap.arena, 0)),
  );
  expect([submissions % 65536, rings - submissions, memory + URING_MEMORY - rings]).toEqual([0, 65536, 65536]);
});
