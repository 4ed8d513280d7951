/** testpmd's buffers, which `set` fills and later commands read. */

import type { Item } from '../../flow/items/index.js';
import { uintType } from './words.js';

export const BUFFER_INDEX = uintType(3);

const LOOPBACK: Item[] = [
  { item: 'eth', dst: 'ff:ff:ff:ff:ff:ff' },
  { item: 'ipv4', src: '127.0.0.1', dst: '255.255.255.255' },
];
const overIpv6 = (item: 'gre' | 'udp'): Item[] => [{ item: 'eth' }, { item: 'ipv6' }, { item }, { item: 'mpls' }];

/** What testpmd's buffers hold before they are set. Those with an index are empty. */
export const DEFAULT_BUFFERS: Record<string, unknown> = {
  vxlan: [...LOOPBACK, { item: 'udp' }, { item: 'vxlan' }],
  nvgre: [...LOOPBACK, { item: 'nvgre' }],
  l2_encap: [{ item: 'eth' }],
  l2_decap: [{ item: 'eth' }],
  conntrack: {},
  mplsogre_encap: overIpv6('gre'),
  mplsogre_decap: overIpv6('gre'),
  mplsoudp_encap: overIpv6('udp'),
  mplsoudp_decap: overIpv6('udp'),
};

/** Those that have been set, by names such as "raw_encap 3". */
export type Buffers = Map<string, unknown>;

export const readBuffer = (buffers: Buffers, name: string, index?: number): unknown =>
  buffers.get(index === undefined ? name : `${name} ${index}`) ?? DEFAULT_BUFFERS[name] ?? [];
