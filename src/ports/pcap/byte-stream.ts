/** Fills part of a buffer and returns how many bytes it got, which is 0 only at the end. */
export type ReadBytes = (buffer: Uint8Array, offset: number, length: number) => number;

/** A window that slides along a file. Memory does not grow with the file's size. */
export class ByteStream {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  /** The index in `bytes` of the next unread byte. */
  at = 0;
  /** How many bytes of the file lie before it. */
  position = 0;
  private end = 0;

  constructor(
    private readonly read: ReadBytes,
    capacity: number,
  ) {
    this.bytes = new Uint8Array(capacity);
    this.view = new DataView(this.bytes.buffer);
  }

  get available(): number {
    return this.end - this.at;
  }

  /** Makes the next `count` bytes available, which may move those before them. False if the file ends first. */
  need(count: number): boolean {
    if (this.available >= count) return true;
    this.bytes.copyWithin(0, this.at, this.end);
    [this.at, this.end] = [0, this.available];
    while (this.end < count) {
      const got = this.read(this.bytes, this.end, this.bytes.length - this.end);
      if (got === 0) return false;
      this.end += got;
    }
    return true;
  }

  /** False if the file ends first. */
  skip(count: number): boolean {
    for (let left = count; left > 0; ) {
      if (!this.need(1)) return false;
      const step = Math.min(left, this.available);
      this.at += step;
      this.position += step;
      left -= step;
    }
    return true;
  }
}
