/** The forwarder's side of `weir capture`. The client polls, so one that has vanished only lets its lease run out. */
import { type Capture, type CapturedPacket, type CaptureOptions, type Forwarder, SetupError } from '../api/index.js';
import { CaptureWriter, RECORD_OVERHEAD } from '../ports/pcap/writer.js';

const LEASE_MILLISECONDS = 5000;
const COMMENT_ROOM = 128;

function commentOn({ port, rule, drop }: CapturedPacket): string {
  return [`port ${port}`, rule && `rule #${rule.id} of port ${rule.port}`, drop && `dropped: ${drop}`]
    .filter(Boolean)
    .join(', ');
}

export class CaptureLease {
  private capture?: Capture;
  private timer?: NodeJS.Timeout;
  private id = 0;
  /** What the workers had given when the client wanted no more. */
  private unread: CapturedPacket[] = [];

  constructor(private readonly forwarder: Forwarder) {}

  start(options: CaptureOptions): { id: number } {
    this.capture = this.forwarder.capture(options);
    this.timer = setTimeout(() => this.stop(this.id), LEASE_MILLISECONDS).unref();
    return { id: ++this.id };
  }

  /** `blocks` are pcapng's, in base 64. */
  read(id: number, most = Number.POSITIVE_INFINITY): { blocks: string; packets: number; lost: number } {
    if (!this.capture || id !== this.id)
      throw new SetupError(`the capture has ended: it must be read every ${LEASE_MILLISECONDS / 1000} seconds`);
    this.timer?.refresh();
    if (this.unread.length === 0) this.unread = this.capture.receive();
    const packets = this.unread.splice(0, most);
    const writer = new CaptureWriter(
      'pcapng',
      packets.reduce((sum, { data }) => sum + data.length + RECORD_OVERHEAD + COMMENT_ROOM, 0),
    );
    for (const packet of packets) writer.append(packet.data, packet.time, packet.missing, commentOn(packet));
    return {
      blocks: Buffer.from(writer.bytes.buffer, 0, writer.length).toString('base64'),
      packets: packets.length,
      lost: this.capture.lost,
    };
  }

  /** The forwarder is ending, and the capture with it. */
  close(): void {
    clearTimeout(this.timer);
  }

  stop(id: number): null {
    if (id !== this.id) return null;
    clearTimeout(this.timer);
    this.capture?.stop();
    [this.capture, this.unread] = [undefined, []];
    return null;
  }
}
