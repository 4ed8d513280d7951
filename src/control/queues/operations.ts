/**
 * A flow queue: a ring of operations from one application thread to the control thread, in shared memory.
 *
 * Operations vary in size, and each is answered in its own place, so one ring serves both ways. Three counts of bytes
 * chase each other around it: `pushed`, then `done`, then the application's own count of what it has pulled.
 */
import { bytes, CACHE_LINE, layout, onNewLine } from '../../memory/layout.js';

export const QueueRecord = layout({
  /** A power of two. */
  bytes: 'u32',
  /** The application publishes it after writing the operations. */
  pushed: onNewLine('u32'),
  /** The control thread publishes it after the operations are in force and their results written. */
  done: onNewLine('u32'),
  ring: bytes(0, CACHE_LINE),
});

export const Operation = layout({
  /** Of the whole operation, a multiple of 8. */
  size: 'u16',
  kind: 'u8',
  status: 'u8',
  port: 'u16',
  shape: 'u16',
  /** In a template table, the table's serial and the rule's index. */
  group: 'u32',
  priority: 'u32',
  id: 'f64',
  userId: 'u64',
  /** The rule's action data, then its match. */
  values: bytes(0, 8),
});

export const Kind = {
  /** Fills the end of the ring where the next operation would not fit. */
  padding: 0,
  create: 1,
  createWithUserId: 2,
  createInTable: 3,
  update: 4,
  destroy: 5,
  /** Any other call. Its values are the serialised request and then the answer, each behind its length. */
  call: 6,
} as const;

/** The error of an operation that has `failed` waits in the control thread. The common ones need no words. */
export const Status = { done: 0, noSuchRule: 1, tableFull: 2, duplicate: 3, failed: 4 } as const;

export const CALL_BYTES = 4096;
