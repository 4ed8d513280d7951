/** Every built-in header, and how headers stack. */
import type { Header, Space } from './header.js';
import { eth, vlan } from './headers/ethernet.js';
import { icmp, ipv4 } from './headers/ipv4.js';
import { ipv6, ipv6Extension, ipv6Fragment } from './headers/ipv6.js';
import { tcp, udp } from './headers/transport.js';
import { vxlan } from './headers/vxlan.js';

export const HEADERS = [eth, vlan, ipv4, ipv6, ipv6Extension, ipv6Fragment, icmp, udp, tcp, vxlan] as const;

/** One step of a walk through a packet: any one of these headers. */
export interface Layer {
  readonly headers: readonly Header[];
  /** The rule itself matches the number that selects this header, so the usual one is not required. */
  readonly anySelector?: boolean;
  /** A fragment has no such layer, not even the first. */
  readonly unfragmented?: boolean;
}

export const layer = (...headers: Header[]): Layer => ({ headers });

export const ETHERNET = layer(eth);
export const ANY_IP = layer(ipv4, ipv6);
/** The headers that start with a source and a destination port. */
export const WITH_PORTS = layer(tcp, udp);

const BELOW: Record<Space, readonly Layer[]> = {
  ethertype: [ETHERNET],
  ip: [ETHERNET, ANY_IP],
  udp: [ETHERNET, ANY_IP, layer(udp)],
};

export function headerNamed(name: string): Header {
  const header = HEADERS.find((candidate) => candidate.name === name);
  if (!header) throw new Error(`the catalogue has no header ${name}`);
  return header;
}

/** The numbers by which `parent` can name `child`. None means that it cannot carry it. */
export function selectors(parent: Header, child: Header): readonly number[] {
  if (!parent.next) return [];
  const { space, by } = parent.next;
  const numbers = child.selectedBy[space] ?? [];
  return typeof by === 'number' ? numbers.filter((number) => number === by) : numbers;
}

export const carries = (parent: Header, child: Header): boolean => selectors(parent, child).length > 0;

/** The layers that are implied when a pattern starts with this header. */
export function layersBelow(header: Header): readonly Layer[] {
  return header === eth ? [] : BELOW[Object.keys(header.selectedBy)[0] as Space];
}
