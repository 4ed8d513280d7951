/** DPDK's `--vdev`, as another way to write `--port`. */
import { UsageError } from './errors.js';

/** By driver: the kind of port, and what each of its arguments becomes. */
const DRIVERS: Record<string, [type: string, keys: Record<string, string>]> = {
  net_tap: ['tap', { iface: '' }],
  net_af_xdp: ['xdp', { iface: '' }],
  net_pcap: ['pcap', { rx_pcap: 'rx=', tx_pcap: 'tx=', infinite_rx: 'loop' }],
  net_null: ['null', { 'no-rx': 'no-rx' }],
};

export function specOfVdev(vdev: string): string {
  const [device, ...pairs] = vdev.split(',');
  const driver = Object.keys(DRIVERS).find((name) => device.startsWith(name));
  if (!driver) throw new UsageError(`--vdev ${device}: the drivers are ${Object.keys(DRIVERS).join(', ')}`);
  const [type, keys] = DRIVERS[driver];
  const words = pairs.flatMap((pair) => {
    const [, key, value = ''] = /^([^=]*)(?:=(.*))?$/s.exec(pair) as RegExpExecArray;
    if (!Object.hasOwn(keys, key))
      throw new UsageError(`--vdev ${device}: Weir has no "${key}" there, only ${Object.keys(keys).join(', ')}`);
    if (key === 'no-rx' && value !== '1')
      throw new UsageError(`--vdev ${device}: a null port never receives; loop a capture instead`);
    return key === 'no-rx' ? [] : key === 'infinite_rx' ? (value === '0' ? [] : 'loop') : keys[key] + value;
  });
  if (type === 'tap' && words.length === 0) words.push(`dtap${device.slice(driver.length)}`);
  return `${type}:${words.join(',')}`;
}
