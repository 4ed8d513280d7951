/**
 * A frame's descriptor. Descriptors lie in an array of their own, apart from the bytes, and a descriptor's address is
 * the handle that lists and rings carry. Whoever holds the handle owns the descriptor and the frame.
 */
import { layout } from './layout.js';

export const Packet = layout({
  /** The address of the first byte. */
  data: 'u32',
  length: 'u32',
  /** Nanoseconds, on the monotonic clock or the capture's. */
  time: 'u64',

  // These 16 bytes are set from the receiving port's `fresh` in one store.
  /** The port that it came from, plus FROM_APPLICATION. */
  source: 'u16',
  /** The port whose ingress rules and Rx queues it meets. */
  rxPort: 'u16',
  txPort: 'u16',
  stage: 'u8',
  /** The reason, when the stage is `dropped`. */
  drop: 'u8',
  queue: 'u32',
  flags: 'u16',
  jumps: 'u8',
  color: 'u8',

  /** The group that it visits next, or 0. */
  group: 'u32',
  /** Valid with Flag.marked. */
  mark: 'u32',
  /** Valid with Flag.hashed. */
  hash: 'u32',
  meta: 'u32',
  /** The bounds of the frame, which never change. */
  buffer: 'u32',
  limit: 'u32',
  /** Bytes that a capture's snapshot length cut off. */
  missing: 'u32',
  /** Not 0 while the frame is in one of the kernel's rings: the number of the socket that has it. */
  lentTo: 'u32',
});

/** The next step of a packet's way. Stages only grow. */
export const Stage = { transfer: 0, ingress: 1, queued: 2, egress: 3, dropped: 4 } as const;

export const Flag = { marked: 1, hashed: 2 } as const;

export const FROM_APPLICATION = 0x8000;

/** Why a packet was dropped. docs/ports.md explains each. */
export const DROP_REASONS = [
  'rule',
  'ttl-expired',
  'jump-loop',
  'too-big',
  'no-headroom',
  'ring-full',
  'tx-full',
  'tx-error',
  'link-down',
  'runt',
  'rx-truncated',
] as const;

export type DropReason = (typeof DROP_REASONS)[number];

export const Drop = Object.fromEntries(DROP_REASONS.map((name, code) => [name, code])) as Record<DropReason, number>;
