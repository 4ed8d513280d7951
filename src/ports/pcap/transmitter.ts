import { fstatSync, ftruncateSync, writeSync } from 'node:fs';
import { MAX_FRAME } from '../../memory/frames/pool.js';
import { Drop, Packet } from '../../memory/packet.js';
import { PortCounters, portCounters, WorkerRecord } from '../../memory/worker-record.js';
import { causeOf } from '../files.js';
import type { PortContext, Transmitter } from '../port.js';
import { CaptureWriter, formatFor, LAST_PCAP_TIME } from './writer.js';

export interface OutputHandle {
  readonly type: 'output';
  readonly path: string;
  /** Open for appending, with the file header written. */
  readonly fd: number;
}

export const wallClock = (): bigint => BigInt(Math.round((performance.timeOrigin + performance.now()) * 1e3)) * 1000n;

/** Packets count as sent when they are in the file. A write that fails takes out what it left, so the file stays whole. */
export class CaptureTransmitter implements Transmitter {
  private readonly writer: CaptureWriter;
  private packets = 0;
  private bytes = 0;
  private failing = false;
  private latest: bigint;

  constructor(
    private readonly context: PortContext,
    private readonly port: number,
    private readonly handle: OutputHandle,
  ) {
    const format = formatFor(handle.path);
    this.writer = new CaptureWriter(format, 2 * MAX_FRAME);
    this.latest = format === 'pcap' ? LAST_PCAP_TIME : 2n ** 64n;
  }

  transmit(list: number, count: number): void {
    const { arena, replaying } = this.context;
    const now = replaying ? undefined : wallClock();
    for (let n = 0; n < count; n++) {
      const packet = arena.u32[(list >>> 2) + n];
      const whole = arena.get32(packet, Packet.length);
      const length = Math.min(whole, MAX_FRAME);
      const time = now ?? arena.get64(packet, Packet.time);
      if (time > this.latest) this.warnOfTime();
      if (!this.writer.hasRoomFor(length)) this.flush();
      const missing = arena.get32(packet, Packet.missing) + whole - length;
      this.writer.append(arena.bytes(arena.get32(packet, Packet.data), length), time, missing);
      this.packets++;
      this.bytes += length + missing;
    }
    this.context.frames.give(list, count);
  }

  tend(idle: boolean): boolean {
    if (idle && this.packets > 0) this.flush();
    return false;
  }

  private warnOfTime(): void {
    this.context.log(
      'warning',
      `${this.handle.path}: pcap cannot hold times after February 2106; name it .pcapng to keep them`,
    );
    this.latest = 2n ** 64n;
  }

  private flush(): void {
    const { kernels, worker } = this.context;
    if (this.write()) {
      kernels.add(portCounters(worker, this.port) + PortCounters.txPackets.offset, this.packets);
      kernels.add(portCounters(worker, this.port) + PortCounters.txBytes.offset, this.bytes);
    } else {
      kernels.add(worker + WorkerRecord.drops.offset + Drop['tx-error'] * 8, this.packets);
    }
    this.writer.length = this.packets = this.bytes = 0;
  }

  private write(): boolean {
    const { fd, path } = this.handle;
    let written = 0;
    try {
      while (written < this.writer.length)
        written += writeSync(fd, this.writer.bytes, written, this.writer.length - written);
      if (this.failing) this.context.log('info', `${path} can be written again`);
      this.failing = false;
    } catch (error) {
      if (!this.failing)
        this.context.log('error', `cannot write ${path}: ${causeOf(error)}; its packets are dropped as tx-error`);
      this.failing = true;
      const stats = fstatSync(fd);
      if (written > 0 && stats.isFile()) ftruncateSync(fd, stats.size - written);
    }
    return !this.failing;
  }
}
