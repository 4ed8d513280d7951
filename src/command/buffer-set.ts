/** testpmd's buffers, which `set` fills and later commands read. Each remembers the commands that make it what it is. */

import type { Item } from '../flow/items/index.js';
import { uintType } from './words.js';

export interface SetBuffer {
  /** As in "raw_encap 3". */
  readonly name: string;
  readonly value: unknown;
  readonly lines: readonly string[];
  /** The buffers that those lines read. */
  readonly uses: readonly SetBuffer[];
  /** Equal for buffers that were made in the same way. */
  readonly identity: string;
}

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

export function makeBuffer(
  name: string,
  value: unknown,
  lines: readonly string[],
  uses: readonly SetBuffer[] = [],
): SetBuffer {
  return { name, value, lines, uses, identity: [...uses.map(({ identity }) => identity), ...lines].join('\n') };
}

export const unsetBuffer = (name: string): SetBuffer =>
  makeBuffer(name, DEFAULT_BUFFERS[name] ?? [], [`unset ${name}`]);

export class BufferSet {
  readonly filled = new Map<string, SetBuffer>();
  /** By the command that is being parsed. */
  read: SetBuffer[] = [];

  /** Without noting that the command has read it. */
  peek(name: string): SetBuffer {
    return this.filled.get(name) ?? unsetBuffer(name);
  }

  value(name: string, index?: number): unknown {
    const buffer = this.peek(index === undefined ? name : `${name} ${index}`);
    if (!this.read.some((other) => other.name === buffer.name)) this.read.push(buffer);
    return buffer.value;
  }

  fill(buffer: SetBuffer): void {
    this.filled.set(buffer.name, buffer);
  }

  /**
   * What the command has read, with the directions of the connections that it names. A rule keeps the direction that a
   * connection had when the rule was made, so that is kept like a buffer, under the name of its indirect action.
   */
  readWith(needs: readonly string[]): SetBuffer[] {
    return [...this.read, ...[...new Set(needs)].flatMap((name) => this.filled.get(name) ?? [])];
  }
}
