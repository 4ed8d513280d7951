import type { Device } from '../../ports/device.js';
import type { Settings } from '../options.js';

const MOST_DEFAULT_WORKERS = 4;

export interface Layout {
  readonly workers: number;
  readonly ioWorkers: number;
}

export function isReplay(devices: readonly Pick<Device, 'input'>[]): boolean {
  return devices.some(({ input }) => input === 'finite') && devices.every(({ input }) => input !== 'endless');
}

/**
 * The kernel's work for a packet costs many times the rules', so by default every worker does its own I/O. One core is
 * left to the control thread and the kernel. I/O workers appear when there are more workers than queues to give them.
 */
export function chooseLayout(
  settings: Settings,
  devices: readonly Pick<Device, 'input' | 'parallelism'>[],
  cores: number,
): Layout {
  const inputs = isReplay(devices)
    ? 1
    : Math.max(
        1,
        devices.reduce((sum, { parallelism }) => sum + parallelism, 0),
      );
  const available = (settings.cpus?.length ?? Math.min(cores - 1, MOST_DEFAULT_WORKERS)) - (settings.ioWorkers ?? 0);
  const workers = settings.workers ?? Math.max(1, settings.ioWorkers ? available : Math.min(available, inputs));
  return { workers, ioWorkers: settings.ioWorkers ?? (workers > inputs ? 1 : 0) };
}
