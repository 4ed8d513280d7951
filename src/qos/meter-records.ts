/** A meter counts in billionths of a token, so that a rate times some nanoseconds is exact. */
import { bytes, layout, onNewLine } from '../memory/layout.js';

export const TOKEN = 1_000_000_000;
export const ALGORITHMS = ['srtcm_rfc2697', 'trtcm_rfc2698', 'trtcm_rfc4115'] as const;
export const COLOR_SOURCES = ['outer_vlan', 'inner_vlan', 'outer_ip', 'inner_ip'] as const;

export const Filling = layout({
  rate: 'u64',
  size: 'u64',
  /** Nanoseconds after which waiting adds nothing. Time is cut to this, so that its product with the rate fits. */
  time: 'u64',
});

/** It never changes. The second bucket is the excess or the peak one. */
export const ProfileRecord = layout({ fillings: bytes(2 * Filling.SIZE, 8), algorithm: 'u8', perPacket: 'u8' });

/** For each source of an input colour. Of those that a packet has, the highest rank decides, and 0 is never used. */
export const ColorTable = layout({ rank: 'u32', colors: bytes(64, 4) });

/** Workers write the time, the tokens and the counts. The control thread writes the rest, each in one store. */
export const MeterRecord = layout({
  filledAt: onNewLine('u64'),
  tokens: bytes(16, 8),
  profile: 'u32',
  /** A `ColorTable` for each of COLOR_SOURCES, or 0. */
  tables: 'u32',
  enabled: 'u8',
  defaultColor: 'u8',
  usesPrevious: 'u8',
  counting: 'u8',
  /** A `Counter` each for yellow, red and dropped packets. They lie apart, so that a meter takes one cache line. */
  otherCounts: 'u32',
  greenCount: bytes(16, 16),
});
