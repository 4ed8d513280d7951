import { ANY_IP } from '../../protocol/catalogue.js';
import { parseHex, toHex, ValueError } from '../../protocol/values.js';
import { DEFAULT_RSS_KEY, hashChoices, RSS_TYPES, type RssType } from '../headers/rss-inputs.js';
import type { HashFunction } from '../shape/steps.js';
import { type ArgumentsOf, defineAction, HEX, optional, uint, word } from './definition.js';

const MAX_KEY = 128;

const parameters = {
  func: optional(word(['default', 'toeplitz', 'simple_xor', 'symmetric_toeplitz'])),
  level: optional(uint(32)),
  types: optional({ format: 'words', choices: RSS_TYPES } as const),
  key: optional(HEX),
  key_len: optional(uint(32)),
  queues: optional({ format: 'queues' } as const),
} as const;

export type RssOptions = ArgumentsOf<typeof parameters>;

/** An `rss` action with its defaults filled in. */
export interface RssState {
  readonly func: HashFunction;
  readonly level: number;
  readonly types: readonly RssType[];
  /** In hexadecimal. */
  readonly key: string;
  /** None means all. */
  readonly queues: readonly number[];
}

export function settleRss({
  func = 'default',
  level = 0,
  types = [],
  key = '',
  key_len = 0,
  queues = [],
}: RssOptions): RssState {
  const bytes = parseHex(key.length > 0 ? key : DEFAULT_RSS_KEY);
  const length = key_len || bytes.length;
  if (length < 4 || length > Math.min(MAX_KEY, bytes.length)) {
    throw new ValueError(
      `takes a key of 4 to ${MAX_KEY} bytes, and key_len no longer than the key, which has ${bytes.length}`,
    );
  }
  const hex = toHex(bytes.subarray(0, length));
  return {
    func: func === 'default' ? 'toeplitz' : func,
    level,
    types: types.length > 0 ? types : ['ip'],
    key: hex,
    queues,
  };
}

export const RSS = defineAction({
  name: 'rss',
  about: 'Chooses an Rx queue by a hash of the packet',
  parameters,
  variant(action) {
    const { func, level, types } = settleRss(action);
    return `${func} ${level} ${types.toSorted()}`;
  },
  plan(p, action) {
    if (p.direction === 'egress') p.refuse('chooses an Rx queue, so an egress rule cannot use it');
    const { func, level, types } = settleRss(action);
    const choices = hashChoices(types, level, p.known(ANY_IP.headers.map(({ name }) => name)), p.layers);
    const config = p.reference('rss', 'state', (each, scope) => scope.intern(settleRss(each)));
    p.fate({ do: 'rss', config, function: func, choices, port: types.includes('port') });
  },
  describe: ({ state }: { state: RssState }) => ({ ...state, key: state.key === DEFAULT_RSS_KEY ? '' : state.key }),
});
