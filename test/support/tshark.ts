import { execFileSync } from 'node:child_process';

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
