/** The system calls by which a test plays a local sender, or an earlier user of a device, inside one of a lab's namespaces. */
import { closeSync, openSync } from 'node:fs';
import koffi from 'koffi';
import { inNamespace, readLink } from '../../src/linux/interface.js';
import { check, libc, O_CLOEXEC, O_NONBLOCK } from '../../src/linux/libc.js';
import { be16, ip, join } from '../../tools/packets.js';

const sendTo = koffi.load('libc.so.6').func('int sendto(int, void *, size_t, int, void *, int)');

export const le16 = (value) => be16(value).reverse();
export const int = (...values) => Buffer.from(Int32Array.from(values).buffer);

export function inside(lab, place, body) {
  const namespace = openSync(`/run/netns/${lab.namespace(place)}`, 'r');
  try {
    return inNamespace(namespace, body);
  } finally {
    closeSync(namespace);
  }
}

function send([family, type, protocol], options, address, bytes) {
  const fd = check(libc.socket(family, type | O_CLOEXEC, protocol), 'socket');
  try {
    for (const [level, name, value] of options) check(libc.setsockopt(fd, level, name, int(value), 4), 'setsockopt');
    check(sendTo(fd, bytes, bytes.length, 0, address, address.length), 'sendto');
  } finally {
    libc.close(fd);
  }
}

/** Hands an interface a frame, with what a virtio header says is left to do: packet(7), PACKET_VNET_HDR. */
export function sendFrame(name, frame, { kind = 0, size = 0, from = 0, at = 0 } = {}) {
  const header = join([from ? 1 : 0, kind], le16(0), le16(size), le16(from), le16(at));
  const address = join(le16(17), frame.subarray(12, 14), int(readLink(name).index, 0, 0, 0));
  send([17, 3, 0], [[263, 15, 1]], address, join(header, frame));
}

const discardAt = (address) => join(le16(2), be16(9), ip(address), int(0, 0));

/** Begins an SCTP association with port 9. */
export function sendSctp(address) {
  send([2, 5 | O_NONBLOCK, 132], [], discardAt(address), Buffer.from('hello'));
}

/** One datagram to port 9, which UDP_SEGMENT cuts into those of `size` bytes. */
export function sendSegmented(address, bytes, size) {
  send([2, 2, 0], [[17, 103, size]], discardAt(address), bytes);
}

/** A queue of a TAP device, with flags besides IFF_TAP. */
export function openTap(name, flags) {
  const fd = check(libc.open('/dev/net/tun', 2 | O_CLOEXEC), 'open');
  const request = Buffer.alloc(40);
  request.write(name);
  request.writeUInt16LE(2 | flags, 16);
  check(libc.ioctl(fd, 0x400454ca, request), 'TUNSETIFF');
  return fd;
}
