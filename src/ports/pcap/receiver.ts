import { readSync } from 'node:fs';
import { HEADROOM } from '../../memory/frames/pool.js';
import { Packet } from '../../memory/packet.js';
import { causeOf } from '../files.js';
import type { Log, PortContext, TimedReceiver } from '../port.js';
import { READABLE_TYPES } from './link-types.js';
import { CaptureError, CaptureReader, CutOffError } from './reader.js';

export interface CaptureHandle {
  readonly type: 'capture';
  readonly path: string;
  readonly fd: number;
  /** What was read from the file to check it. A pipe could not give it again. */
  readonly head: Uint8Array;
  /** Where the rest of the file begins. A pipe has no such place. */
  readonly rest: number | null;
  /** For a worker that takes over from a dead one: the packets that were received already. */
  readonly received?: number;
}

export const END_OF_TIME = 2n ** 64n;

export function readerFor(
  { fd, head, rest }: CaptureHandle,
  patiently: PortContext['patiently'] = (wait) => wait(),
): CaptureReader {
  let [unread, position] = [head, rest];
  return new CaptureReader((buffer, offset, length) => {
    if (unread.length === 0) {
      const got = patiently(() => readSync(fd, buffer, offset, length, position));
      if (position !== null) position += got;
      return got;
    }
    const part = unread.subarray(0, length);
    buffer.set(part, offset);
    unread = unread.subarray(part.length);
    return part.length;
  });
}

/** Moves to the next packet. A file that cannot be read further ends there, with a warning if it was only cut off. */
export function advance(reader: CaptureReader, path: string, log: Log): boolean {
  try {
    if (reader.next()) return true;
  } catch (error) {
    const problem = error instanceof CaptureError ? error.message : `cannot be read further: ${causeOf(error)}`;
    log(error instanceof CutOffError ? 'warning' : 'error', `${path} ${problem}`);
  }
  for (const [type, count] of reader.leftOut)
    log(
      'warning',
      `${path}: left out ${count} packet${count === 1 ? '' : 's'} of link type ${type}: ${READABLE_TYPES}`,
    );
  return false;
}

/** Streams a capture once. */
export class CaptureReceiver implements TimedReceiver {
  readonly fd = -1;
  readonly patient = true;
  ended = false;
  horizon = END_OF_TIME;
  private readonly reader: CaptureReader;

  constructor(
    private readonly context: PortContext,
    private readonly handle: CaptureHandle,
  ) {
    this.reader = readerFor(handle, (wait) => context.patiently(wait));
    this.ended = handle.received !== undefined && handle.rest === null;
    if (this.ended)
      context.log('error', `${handle.path} cannot be read further: the worker that was reading the pipe has died`);
    for (let n = 0; n <= (handle.received ?? 0) && !this.ended; n++) this.step();
  }

  get nextTime(): bigint | undefined {
    return this.ended ? undefined : this.reader.time;
  }

  receive(list: number, max: number): number {
    const { reader } = this;
    const { arena, frames } = this.context;
    let count = 0;
    while (count < max && !this.ended && (count === 0 || reader.time <= this.horizon)) {
      if (frames.take(frames.pool.classFor(reader.length), list + count * 4, 1) === 0) break;
      const packet = arena.u32[(list >>> 2) + count++];
      const data = arena.get32(packet, Packet.buffer) + HEADROOM;
      reader.copyTo(arena.u8, data);
      arena.set32(packet, Packet.data, data);
      arena.set32(packet, Packet.length, reader.length);
      arena.set32(packet, Packet.missing, reader.missing);
      arena.set64(packet, Packet.time, reader.time);
      this.step();
    }
    return count;
  }

  private step(): void {
    this.ended = !advance(this.reader, this.handle.path, this.context.log);
  }
}
