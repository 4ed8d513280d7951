/** TAP devices: Documentation/networking/tuntap.rst. */
import { constants, fstatSync, readFileSync, statSync } from 'node:fs';
import { IFNAMSIZ, Ifreq, inNamespace, type Link, readLink } from './interface.js';
import { check, libc, O_CLOEXEC, O_NONBLOCK, pack, SystemError } from './libc.js';

export const TUN_CONSTANTS = {
  TUNSETIFF: 0x400454ca,
  TUNGETIFF: 0x800454d2,
  TUNGETDEVNETNS: 0x54e3,
  IFF_TAP: 0x0002,
  IFF_MULTI_QUEUE: 0x0100,
  IFF_NO_PI: 0x1000,
  IFF_VNET_HDR: 0x4000,
  TUNSETOFFLOAD: 0x400454d0,
  TUN_F_CSUM: 0x01,
  TUN_F_TSO4: 0x02,
  TUN_F_TSO6: 0x04,
};
const K = TUN_CONSTANTS;

/** Creates the device or attaches to it. One that this call created goes when its last descriptor closes. */
export function openTapQueue(name: string, multiQueue: boolean, offloads: boolean): number {
  const fd = check(libc.open('/dev/net/tun', constants.O_RDWR | O_NONBLOCK | O_CLOEXEC), 'opening /dev/net/tun');
  try {
    const flags = K.IFF_TAP | K.IFF_NO_PI | (multiQueue ? K.IFF_MULTI_QUEUE : 0) | (offloads ? K.IFF_VNET_HDR : 0);
    check(libc.ioctl(fd, K.TUNSETIFF, pack(Ifreq, { name: Buffer.from(name), value: flags })), `attaching to ${name}`);
    // Even none must be set, because a device keeps those of its last user.
    check(
      libc.ioctlValue(fd, K.TUNSETOFFLOAD, offloads ? K.TUN_F_CSUM | K.TUN_F_TSO4 | K.TUN_F_TSO6 : 0),
      'setting offloads',
    );
    return fd;
  } catch (error) {
    libc.close(fd);
    throw error;
  }
}

/**
 * Runs `body` with the device's present name, in whichever namespace it has moved to. Gives 'gone' if it was deleted,
 * and 'hidden' if it is in a namespace that this process may not enter.
 */
function visit<T>(fd: number, body: (name: string) => T): T | 'gone' | 'hidden' {
  const ifreq = Buffer.alloc(Ifreq.SIZE);
  if (libc.ioctl(fd, K.TUNGETIFF, ifreq) < 0) return 'gone';
  const name = ifreq.toString('utf8', 0, IFNAMSIZ).replace(/\0.*/s, '');
  const namespace = libc.ioctl(fd, K.TUNGETDEVNETNS, null);
  if (namespace < 0) return body(name);
  try {
    const here = fstatSync(namespace).ino === statSync('/proc/thread-self/ns/net').ino;
    return here ? body(name) : inNamespace(namespace, () => body(name));
  } catch (error) {
    if (error instanceof SystemError && error.is('EPERM')) return 'hidden';
    throw error;
  } finally {
    libc.close(namespace);
  }
}

export function tapLink(fd: number): Link | 'gone' | 'hidden' {
  return visit(fd, readLink) ?? 'hidden';
}

/** Packets that the kernel dropped because Weir did not read them in time. To the kernel they are transmit drops. */
export function tapMissed(fd: number): number {
  const TX_DROP_COLUMN = 11;
  const missed = visit(fd, (name) => {
    const rows = readFileSync('/proc/thread-self/net/dev', 'utf8').split('\n');
    const row = rows.find((line) => line.trimStart().startsWith(`${name}:`));
    return Number(row?.split(':')[1].trim().split(/\s+/)[TX_DROP_COLUMN] ?? 0);
  });
  return typeof missed === 'number' ? missed : 0;
}
