/** Where workers put copies of packets for a live capture. There is one, and it is never freed. */
import { bytes, layout } from './layout.js';

export const CAPTURE_POINTS = ['input', 'output', 'drops'] as const;
export const CapturePoint = { input: 0, output: 1, drops: 2 };
export const ALL_PORTS = 2 ** 32 - 1;

export const CaptureRecord = layout({
  /** Of the latest capture. It grows while none runs, before the settings below change. */
  serial: 'u32',
  /** Packets that found their ring full. */
  lost: 'u32',
  point: 'u32',
  port: 'u32',
  /** The slot of the part that chooses packets. */
  filter: 'u32',
  workers: 'u32',
  /** The address of each worker's record, and then that of its `PacketRing`. */
  rings: bytes(0, 4),
});
