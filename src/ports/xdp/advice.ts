/** What to tell someone whose AF_XDP port does not open, or will not behave as they expect. */
import { driverName, receiveOffloads } from '../../linux/interface.js';
import { SystemError } from '../../linux/libc.js';
import { raiseLockLimit } from '../../linux/pages.js';
import type { AttachMode } from '../../linux/xdp-program.js';
import { SetupError } from '../device.js';

function advice(error: SystemError, name: string, umemBytes: number): string {
  const attaching = error.step.startsWith('attaching');
  if (error.is('EPERM', 'EACCES'))
    return 'AF_XDP needs CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF: run as root, or grant them';
  if (error.is('ENOBUFS', 'ENOMEM') && error.step.includes('UMEM')) {
    const [needed, limit] = [umemBytes / 1024, raiseLockLimit() / 1024n];
    return `it locks ${needed} KB of memory and the limit is ${limit} KB: raise "ulimit -l", or grant CAP_IPC_LOCK`;
  }
  if (error.is('EAFNOSUPPORT')) return 'the kernel was built without CONFIG_XDP_SOCKETS; use a tap: port';
  if (error.is('EBUSY', 'EEXIST')) {
    return attaching
      ? `another XDP program is attached: see "ip link show ${name}"`
      : 'another AF_XDP socket has that queue';
  }
  if (error.is('ERANGE')) return "the MTU, or a veth peer's, is too large for XDP: lower it";
  if (error.is('EOPNOTSUPP')) return `the ${driverName(name)} driver lacks that mode: leave out attach= and bind=`;
  return attaching ? 'XDP links need Linux 5.9' : 'a shared UMEM needs Linux 5.10';
}

export function explain(error: unknown, name: string, umemBytes = 0): unknown {
  if (!(error instanceof SystemError)) return error;
  return new SetupError(`xdp:${name}: ${error.message}; ${advice(error, name, umemBytes)}`);
}

export function offloadWarnings(name: string, mode: AttachMode): string[] {
  const { rxvlan, lro, gro } = receiveOffloads(name);
  const isVeth = driverName(name) === 'veth';
  const merged = 'frames above the MTU, which the kernel drops';
  return [
    rxvlan && !isVeth && `the card strips VLAN tags before Weir sees them: run "ethtool -K ${name} rxvlan off"`,
    lro && `LRO makes ${merged}: run "ethtool -K ${name} lro off"`,
    gro && mode === 'generic' && `in generic mode GRO makes ${merged}: run "ethtool -K ${name} gro off"`,
    isVeth && mode === 'generic' && `in generic mode the peer sends ${merged}: run "ethtool -K PEER tso off gso off"`,
  ].filter((warning) => warning !== false);
}
