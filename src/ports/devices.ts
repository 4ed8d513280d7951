import type { Device, DeviceContext, Queues } from './device.js';
import { PcapDevice } from './pcap/device.js';
import type { PortSpec } from './spec.js';
import { TapDevice } from './tap/device.js';
import { bindTogether, XdpDevice } from './xdp/device.js';

const total = (counts: readonly number[]): number => counts.reduce((sum, count) => sum + count, 0);
const isXdp = (device: Device): device is XdpDevice => device instanceof XdpDevice;

/** A null port is a capture port with neither file. `frames` is the most that the device and the others may hold together. */
export function createDevice(
  spec: PortSpec,
  others: readonly Device[] = [],
  frames = Number.POSITIVE_INFINITY,
): Device {
  if (spec.type === 'tap') return new TapDevice(spec);
  if (spec.type !== 'xdp') return new PcapDevice(spec);
  return new XdpDevice(spec, {
    spareFrames: frames - total(others.map(({ framesHeld }) => framesHeld)),
    sharingQueues: total(others.filter(isXdp).map(({ sharingQueues }) => sharingQueues)),
  });
}

export function openDevices(devices: readonly Device[], context: DeviceContext): Queues[] {
  bindTogether(devices.filter(isXdp), context);
  return devices.map((device) => device.open(context));
}
