import type { Device, DeviceContext, Queues } from './device.js';
import { PcapDevice } from './pcap/device.js';
import type { PortSpec } from './spec.js';
import { TapDevice } from './tap/device.js';
import { shareUmem, XdpDevice } from './xdp/device.js';

/** A null port is a capture port with neither file. `frames` is the most that the device may hold. */
export function createDevice(spec: PortSpec, frames = Number.POSITIVE_INFINITY): Device {
  if (spec.type === 'tap') return new TapDevice(spec);
  return spec.type === 'xdp' ? new XdpDevice(spec, frames) : new PcapDevice(spec);
}

export function openDevices(devices: readonly Device[], context: DeviceContext): Queues[] {
  shareUmem(
    devices.filter((device) => device instanceof XdpDevice),
    context,
  );
  return devices.map((device) => device.open(context));
}
