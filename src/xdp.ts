/** `weir-forwarder/xdp` */
export { type Link, queueCounts, readLink } from './linux/interface.js';
export { SystemError } from './linux/libc.js';
export { type AttachMode, XdpProgram } from './linux/xdp/program.js';
export {
  Descriptor,
  kickReceive,
  kickTransmit,
  type Umem,
  XdpRing,
  type XdpRings,
  XdpSocket,
  type XdpSocketOptions,
} from './linux/xdp/socket.js';
export { Arena } from './memory/arena.js';
