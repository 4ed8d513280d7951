import type { Forwarder, Item, PortStatistics } from '../api/index.js';
import type { Culprit, FlowError } from '../flow/errors.js';
import { Repeats } from './repeats.js';
import { uintType, type Words } from './words.js';

/** What a command answers: testpmd's text, and the same facts as data. */
export interface Reply {
  readonly text?: string;
  readonly data?: unknown;
  /** A script to run next. */
  readonly include?: string;
  readonly warnings?: readonly (Culprit & { readonly message: string })[];
}

/** What commands share: the forwarder, and the buffers that `set` fills. */
export interface Session {
  readonly forwarder: Forwarder;
  readonly buffers: Map<string, unknown>;
  /** That of the script which is running. */
  folder: string;
  readonly repeats: Repeats;
  /** Each port's counts when they were last cleared. */
  readonly cleared: Map<number, PortStatistics>;
  /** By port and id, where the rules of `flow create` were written. */
  readonly origins: { files: string[]; lines: number[] }[];
  /** How many scripts are loading one another. */
  depth: number;
  quitting: boolean;
}

/** Returns the reply, or gives it to `later` by the time that the forwarder's flows have settled. */
export type Run = (later: (outcome: Reply | FlowError) => void) => Reply | undefined | void;

export interface Command {
  /** The keywords that it starts with. */
  readonly name: string;
  readonly about: string;
  /** It need not wait for the commands before it to be in force. */
  readonly overlaps?: boolean;
  /** Reads the rest of the words, changes nothing, and returns what running the command does. */
  parse(words: Words, session: Session): Run;
}

const sessions = new WeakMap<Forwarder, Session>();

/** As in testpmd, a buffer that one script sets is there for the next. */
export function sessionOf(forwarder: Forwarder): Session {
  const session = sessions.get(forwarder) ?? {
    forwarder,
    buffers: new Map(),
    folder: '.',
    cleared: new Map(),
    depth: 0,
    origins: [],
    quitting: false,
    repeats: new Repeats(forwarder.flow),
  };
  sessions.set(forwarder, session);
  return session;
}

export const BUFFER_INDEX = uintType(3);

const LOOPBACK: Item[] = [
  { item: 'eth', dst: 'ff:ff:ff:ff:ff:ff' },
  { item: 'ipv4', src: '127.0.0.1', dst: '255.255.255.255' },
];
const overIpv6 = (item: 'gre' | 'udp'): Item[] => [{ item: 'eth' }, { item: 'ipv6' }, { item }, { item: 'mpls' }];

/** What testpmd's buffers hold before they are set. The others are empty. */
const DEFAULTS: Record<string, unknown> = {
  vxlan: [...LOOPBACK, { item: 'udp' }, { item: 'vxlan' }],
  nvgre: [...LOOPBACK, { item: 'nvgre' }],
  ...{ l2_encap: [{ item: 'eth' }], l2_decap: [{ item: 'eth' }], conntrack: {} },
  ...{
    mplsogre_encap: overIpv6('gre'),
    mplsogre_decap: overIpv6('gre'),
    mplsoudp_encap: overIpv6('udp'),
    mplsoudp_decap: overIpv6('udp'),
  },
};

export function bufferOf(session: Session, name: string, index?: number): unknown {
  return session.buffers.get(index === undefined ? name : `${name} ${index}`) ?? DEFAULTS[name] ?? [];
}
