/** CRC-32 as Ethernet and zlib have it, CRC-32C as SCTP has it, and CRC-16/ARC. All shift right, so one loop serves. */

export const CASTAGNOLI = 0x82f63b78;

function tableFor(polynomial: number): Uint32Array {
  return Uint32Array.from({ length: 256 }, (_, byte) => {
    let crc = byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ polynomial : crc >>> 1;
    return crc;
  });
}

/** `inverted` is both the first value and what the last is XORed with. */
export const CRCS = {
  crc32: { table: tableFor(0xedb88320), inverted: 0xffffffff },
  crc32c: { table: tableFor(CASTAGNOLI), inverted: 0xffffffff },
  crc16: { table: tableFor(0xa001), inverted: 0 },
};

export function crc(kind: keyof typeof CRCS, bytes: readonly number[]): number {
  const { table, inverted } = CRCS[kind];
  return (bytes.reduce((sum, byte) => table[(sum ^ byte) & 0xff] ^ (sum >>> 8), inverted) ^ inverted) >>> 0;
}
