import { suggest } from '../flow/suggest.js';
import { interfaceNames, type Link, readLink } from '../linux/interface.js';
import { hostUse } from '../linux/netlink/host-use.js';
import { SetupError } from './errors.js';
import { formatPortSpec, type InterfaceSpec, type TcSpec, type XdpSpec } from './spec.js';

/** The interface that a port names, if Weir may have it. */
export function findInterface({ type, name, force, host }: XdpSpec | TcSpec | InterfaceSpec): Link {
  const [link, port] = [readLink(name), formatPortSpec({ type, name })];
  if (!link)
    throw new SetupError(
      `${port}: there is no such interface in this network namespace${suggest(name, interfaceNames())}`,
    );
  const use = force || host ? undefined : hostUse(link.index);
  if (use) {
    throw new SetupError(
      `${port}: ${use}, and the host would lose all its traffic there; write ${port},force if you mean it, or ${port},host to share it`,
    );
  }
  if (!link.ethernet) throw new SetupError(`${port}: it is not an Ethernet interface`);
  return link;
}
