import type { PortContext, Transmitter } from './port.js';

export class NullTransmitter implements Transmitter {
  constructor(
    private readonly context: PortContext,
    private readonly port: number,
  ) {}

  transmit(list: number, count: number): void {
    this.context.kernels.countSent(this.context.worker, this.port, list, count);
    this.context.frames.give(list, count);
  }

  tend(): boolean {
    return false;
  }
}
