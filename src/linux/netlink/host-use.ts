/**
 * Whether the host depends on an interface. XDP runs before a bridge, bond, VLAN device or macvlan gets a frame, so the
 * host loses the traffic of everything that is built on the interface too, in whichever network namespace that is.
 */
import { constants, readdirSync, statSync } from 'node:fs';
import { inNamespace } from '../interface.js';
import { check, libc, O_CLOEXEC, O_NONBLOCK, SystemError } from '../libc.js';
import { type LinkRecord, type Route, Rtnetlink } from './rtnetlink.js';

const OWN_NAMESPACE = '/proc/thread-self/ns/net';
const NAMED_NAMESPACES = '/run/netns';

interface Namespace {
  /** For people. Empty for our own. */
  readonly name: string;
  readonly fd: number;
  readonly rtnetlink: Rtnetlink;
  readonly links: readonly LinkRecord[];
}

interface Place {
  readonly namespace: Namespace;
  readonly link: LinkRecord;
}

function openNamespace(path: string, name: string): Namespace {
  const fd = check(libc.open(path, constants.O_RDONLY | O_CLOEXEC | O_NONBLOCK), 'opening a network namespace');
  let rtnetlink: Rtnetlink | undefined;
  try {
    rtnetlink = path === OWN_NAMESPACE ? new Rtnetlink() : inNamespace(fd, () => new Rtnetlink());
    return { name, fd, rtnetlink, links: rtnetlink.links() };
  } catch (error) {
    rtnetlink?.close();
    libc.close(fd);
    throw error;
  }
}

function closeNamespace({ fd, rtnetlink }: Namespace): void {
  rtnetlink.close();
  libc.close(fd);
}

/** Processes and namespaces come and go, and most are closed to a user without privileges. */
function ifPermitted<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch (error) {
    if (error instanceof SystemError || (error as NodeJS.ErrnoException).syscall) return undefined;
    throw error;
  }
}

/** The namespaces that have a name or a process, and that we may enter. */
function openOtherNamespaces(): Namespace[] {
  const list = (folder: string): string[] => ifPermitted(() => readdirSync(folder)) ?? [];
  const candidates = [
    ...list(NAMED_NAMESPACES).map((name) => [`${NAMED_NAMESPACES}/${name}`, `the network namespace ${name}`]),
    ...list('/proc')
      .filter((name) => /^\d+$/.test(name))
      .map((pid) => [`/proc/${pid}/ns/net`, `the network namespace of process ${pid}`]),
  ];
  const seen = new Set([undefined, statSync(OWN_NAMESPACE).ino]);
  return candidates.flatMap(([path, name]) => {
    const inode = ifPermitted(() => statSync(path).ino);
    if (seen.has(inode)) return [];
    seen.add(inode);
    return ifPermitted(() => openNamespace(path, name)) ?? [];
  });
}

function uppersOf({ namespace: home, link }: Place, namespaces: readonly Namespace[]): Place[] {
  const isAbove = (namespace: Namespace, { index, kind, master, parent, parentNamespace }: LinkRecord): boolean => {
    if (namespace !== home)
      return (
        parent === link.index &&
        parentNamespace !== undefined &&
        parentNamespace === namespace.rtnetlink.namespaceId(home.fd)
      );
    // Open vSwitch makes its bridges' own ports members of one datapath, beside the cards.
    if (kind === 'openvswitch' && master !== undefined && master === link.master) return true;
    return index === link.master || (parent === link.index && parentNamespace === undefined);
  };
  return namespaces.flatMap((namespace) =>
    namespace.links.filter((other) => isAbove(namespace, other)).map((upper) => ({ namespace, link: upper })),
  );
}

/** IPv6 gives these to every interface unasked. */
const isLinkLocal = (address: string): boolean => /^(fe[89ab].|ff00):/.test(address);

function describeRoute({ to, isIpv6, table }: Route): string {
  const route = to === 'default' ? `the ${isIpv6 ? 'IPv6 ' : ''}default route` : `a route to ${to}`;
  return table === undefined ? route : `${route} in table ${table}`;
}

function addressOrRoute({ namespace: { rtnetlink }, link }: Place): string | undefined {
  const address = rtnetlink.addresses(link.index).find((each) => !isLinkLocal(each));
  if (address) return `the address ${address}`;
  const route = rtnetlink.routes(link.index).find(({ to }) => !isLinkLocal(to));
  return route && describeRoute(route);
}

function findUse(start: Place, namespaces: readonly Namespace[]): string | undefined {
  const stack = [start];
  for (const place of stack) {
    const [{ link, namespace }, use] = [place, addressOrRoute(place)];
    if (use && place === start) return `it has ${use}`;
    if (use) return `${link.name}${namespace.name && ` in ${namespace.name}`} is built on it and has ${use}`;
    stack.push(...uppersOf(place, namespaces).filter((upper) => !stack.some((known) => known.link === upper.link)));
  }
  // A macvlan in a namespace that we cannot enter still shows in its parent's address filter.
  const stranger = stack
    .flatMap(({ namespace, link }) => namespace.rtnetlink.secondaryMacs(link.index))
    .find((mac) => !stack.some(({ link }) => link.mac === mac));
  return stranger && `it receives for ${stranger}, which may be a macvlan in another network namespace`;
}

/** Why the host may depend on the interface with this index, as a clause, if it may. */
export function hostUse(index: number): string | undefined {
  const namespaces = [openNamespace(OWN_NAMESPACE, '')];
  try {
    namespaces.push(...openOtherNamespaces());
    const link = namespaces[0].links.find((each) => each.index === index);
    return link && findUse({ namespace: namespaces[0], link }, namespaces);
  } finally {
    for (const namespace of namespaces) closeNamespace(namespace);
  }
}
