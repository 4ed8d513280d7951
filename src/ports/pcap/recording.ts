/** A recording is a capture held in the arena as a circle of records, to be played for ever. */
import type { Heap } from '../../memory/heap.js';
import { alignUp, bytes, layout } from '../../memory/layout.js';
import type { PortContext, Receiver } from '../port.js';
import type { CaptureReader } from './reader.js';

export const Recording = layout({ length: 'u32', missing: 'u32', next: 'u32', bytes: bytes(0, 16) });

const REEL = 2 ** 20;
/** Playing copies this much at least. */
const SLACK = 64;

export interface RecordingHandle {
  readonly type: 'recording';
  /** 0 if there are no packets. */
  readonly first: number;
  readonly longest: number;
}

/** `next` moves the reader to its next packet. `reels` collects the blocks of the heap that were used. */
export function makeRecording(
  heap: Heap,
  reader: CaptureReader,
  next: () => boolean,
  reels: number[],
): RecordingHandle {
  const { arena } = heap;
  let [first, last, at, end, longest] = [0, 0, 0, 0, 0];
  while (next()) {
    const size = Recording.SIZE + alignUp(reader.length, 16);
    if (at + size + SLACK > end) {
      at = heap.allocate(REEL);
      end = at + REEL;
      reels.push(at);
    }
    first ||= at;
    arena.set32(at, Recording.length, reader.length);
    arena.set32(at, Recording.missing, reader.missing);
    arena.set32(at, Recording.next, first);
    reader.copyTo(arena.u8, at + Recording.bytes.offset);
    if (last) arena.set32(last, Recording.next, at);
    [last, at, longest] = [at, at + size, Math.max(longest, reader.length)];
  }
  return { type: 'recording', first, longest };
}

export class RecordingReceiver implements Receiver {
  readonly fd = -1;
  readonly patient = true;
  readonly ended = false;
  private readonly size: number;
  private record: number;

  constructor(
    private readonly context: PortContext,
    { first, longest }: RecordingHandle,
  ) {
    this.size = context.frames.pool.classFor(longest);
    this.record = first | 0;
  }

  receive(list: number, max: number): number {
    const count = this.context.frames.take(this.size, list, max);
    this.record = this.context.kernels.playRecording(list, count, this.record);
    return count;
  }
}
