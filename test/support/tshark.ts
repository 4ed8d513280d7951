import { execFileSync } from 'node:child_process';
import { pcap } from '../../tools/packets.js';
import { scratch } from './scratch.js';

const VALIDATION = ['ip', 'udp', 'tcp'].flatMap((protocol) => ['-o', `${protocol}.check_checksum:TRUE`]);

/** A row of field values for each packet. */
export function tshark(file, fields, ...options) {
  const words = [
    '-n',
    '-r',
    file,
    ...VALIDATION,
    ...options,
    '-T',
    'fields',
    ...fields.flatMap((field) => ['-e', field]),
  ];
  const output = execFileSync('tshark', words, { encoding: 'utf8', stdio: 'pipe', maxBuffer: 2 ** 28 });
  return output
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split('\t'));
}

/** Each frame's time, lengths and digest. */
export const frames = (file) =>
  tshark(
    file,
    ['frame.time_epoch', 'frame.len', 'frame.cap_len', 'frame.md5_hash'],
    '-o',
    'frame.generate_md5_hash:TRUE',
  );

const CHECKS = [
  'udplite.check_checksum:TRUE',
  'udplite.ignore_checksum_coverage:FALSE',
  'dccp.check_checksum:TRUE',
  'sctp.checksum:CRC-32C',
];
const CHECKED = ['ip', 'udp', 'tcp', 'icmp', 'icmpv6', 'sctp', 'gre', 'dccp', 'pim', 'vrrp', 'hip'];

/**
 * By frame, what tshark finds wrong with its checksums and lengths, and how many checksums it finds right. Fragments are
 * put together only with `reassemble`.
 */
export function verdicts(frames, { reassemble = false } = {}) {
  const settings = [
    ...CHECKS,
    'tcp.analyze_sequence_numbers:FALSE',
    'tcp.desegment_tcp_streams:FALSE',
    'sctp.reassembly:FALSE',
  ];
  settings.push(...['ip', 'ipv6'].map((ip) => `${ip}.defragment:${reassemble ? 'TRUE' : 'FALSE'}`));
  const fields = [
    '_ws.expert.message',
    '_ws.malformed',
    ...CHECKED.map((name) => `${name}.${name === 'pim' ? 'cksum' : 'checksum'}.status`),
  ];
  // The payloads are noise, whatever their ports say.
  const options = [
    ...settings.flatMap((setting) => ['-o', setting]),
    ...['dns', 'http', 'tls', 'm3ua'].flatMap((name) => ['--disable-protocol', name]),
  ];
  return tshark(scratch()('frames.pcap', pcap(frames)), fields, ...options).map(
    ([messages, malformed, ...statuses]) => ({
      faults: [
        ...messages.split(',').filter((message) => /checksum|length/i.test(message)),
        ...(malformed ? [malformed] : []),
        ...CHECKED.filter((_, n) => statuses[n].split(',').includes('0')),
      ],
      right: statuses
        .join()
        .split(',')
        .filter((status) => status === '1').length,
    }),
  );
}
