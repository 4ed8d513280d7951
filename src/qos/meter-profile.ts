import { checkChoice, checkKeys, checkNumber } from '../flow/attributes.js';
import { FlowError } from '../flow/errors.js';
import type { Arena } from '../memory/arena.js';
import { ALGORITHMS, Filling, ProfileRecord, TOKEN } from './meter-records.js';

/** A terabit a second. */
export const MAX_RATE = 125_000_000_000;
/** Both buckets together, in billionths, must fit 63 bits. */
export const MAX_BURST = 2 ** 32 - 1;

/** Rates are bytes a second and bursts are bytes, or with `packetMode` both are packets. */
export type MeterProfile = { cir: number; cbs: number; packetMode?: boolean } & (
  | { algorithm: 'srtcm_rfc2697'; ebs: number }
  | { algorithm: 'trtcm_rfc2698'; pir: number; pbs: number }
  | { algorithm: 'trtcm_rfc4115'; eir: number; ebs: number }
);

/** In the order of testpmd's commands. */
export const PROFILE_FIELDS = {
  srtcm_rfc2697: ['cir', 'cbs', 'ebs'],
  trtcm_rfc2698: ['cir', 'pir', 'cbs', 'pbs'],
  trtcm_rfc4115: ['cir', 'eir', 'cbs', 'ebs'],
} as const;

export function checkProfile(profile: MeterProfile): void {
  checkChoice('algorithm', profile?.algorithm ?? '', ALGORITHMS);
  const fields = PROFILE_FIELDS[profile.algorithm];
  checkKeys(profile, ['algorithm', 'packetMode', ...fields], 'a meter profile');
  for (const field of fields)
    checkNumber(
      field,
      (profile as unknown as Record<string, number>)[field] ?? Number.NaN,
      0,
      field.endsWith('r') ? MAX_RATE : MAX_BURST,
    );
  if (profile.algorithm === 'trtcm_rfc2698' && profile.pir < profile.cir)
    throw new FlowError('attr', `pir ${profile.pir} is below cir ${profile.cir}, which RFC 2698 does not allow`, {
      field: 'pir',
    });
}

export const fillingAt = (bucket: number): number => ProfileRecord.fillings.offset + bucket * Filling.SIZE;

export function writeProfile(arena: Arena, record: number, profile: MeterProfile): void {
  const second = {
    rate: 'pir' in profile ? profile.pir : 'eir' in profile ? profile.eir : 0,
    size: 'pbs' in profile ? profile.pbs : profile.ebs,
  };
  const spill = profile.algorithm === 'srtcm_rfc2697' ? second.size : 0;
  for (const [n, { rate, size }] of [{ rate: profile.cir, size: profile.cbs }, second].entries()) {
    const filling = record + fillingAt(n);
    arena.set64(filling, Filling.rate, BigInt(rate));
    arena.set64(filling, Filling.size, BigInt(size) * BigInt(TOKEN));
    arena.set64(filling, Filling.time, rate === 0 ? 0n : (BigInt(size + spill) * BigInt(TOKEN)) / BigInt(rate) + 1n);
  }
  arena.set8(record, ProfileRecord.algorithm, ALGORITHMS.indexOf(profile.algorithm));
  arena.set8(record, ProfileRecord.perPacket, Number(Boolean(profile.packetMode)));
}
