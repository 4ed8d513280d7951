/** Turns the handles that a worker was sent into its queues. */

import { NullTransmitter } from './null.js';
import { type CaptureHandle, CaptureReceiver } from './pcap/receiver.js';
import { type RecordingHandle, RecordingReceiver } from './pcap/recording.js';
import { CaptureTransmitter, type OutputHandle } from './pcap/transmitter.js';
import type { PortContext, Receiver, Transmitter } from './port.js';
import type { TapHandle } from './tap/handle.js';
import { TapReceiver } from './tap/receiver.js';
import { TapTransmitter } from './tap/transmitter.js';
import type { XdpHandle } from './xdp/handle.js';
import { XdpReceiver } from './xdp/receiver.js';
import { XdpTransmitter } from './xdp/transmitter.js';

export type ReceiverHandle = TapHandle | XdpHandle | CaptureHandle | RecordingHandle;
export type TransmitterHandle = TapHandle | XdpHandle | OutputHandle | { readonly type: 'null' };

export function attachReceiver(context: PortContext, port: number, handle: ReceiverHandle): Receiver {
  switch (handle.type) {
    case 'tap':
      return new TapReceiver(context, handle);
    case 'xdp':
      return new XdpReceiver(context, port, handle);
    case 'capture':
      return new CaptureReceiver(context, handle);
    case 'recording':
      return new RecordingReceiver(context, handle);
  }
}

export function attachTransmitter(context: PortContext, port: number, handle: TransmitterHandle): Transmitter {
  switch (handle.type) {
    case 'tap':
      return new TapTransmitter(context, port, handle);
    case 'xdp':
      return new XdpTransmitter(context, port, handle);
    case 'output':
      return new CaptureTransmitter(context, port, handle);
    case 'null':
      return new NullTransmitter(context, port);
  }
}
