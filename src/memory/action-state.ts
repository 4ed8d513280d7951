/** The records in which actions keep their state. */
import { bytes, layout } from './layout.js';

/** Nanoseconds by which a timer's last hit may lag. */
export const TIMER_RESOLUTION = 1_000_000;

/** An `age` action. Workers write `lastHit`, and the control thread the rest. */
export const Timer = layout({
  /** 0 stands for the start of the clock. */
  lastHit: 'u64',
  /** Of the rule, or of the indirect action. */
  id: 'f64',
  timeout: 'u32',
  /** Its neighbours in a slot of the timing wheel. */
  next: 'u32',
  previous: 'u32',
  port: 'u8',
  indirect: 'u8',
  /** The flow queue that made its rule, plus 1, or 0. */
  queue: 'u16',
});

/** An indirect action. An update replaces its data in one store. */
export const SharedRecord = layout({ data: 'u32' });

const RSS_KEY_SIZE = 52;
/** Toeplitz needs 32 bits of key from each bit of input on. */
export const RSS_INPUT_SIZE = RSS_KEY_SIZE - 4;

export const RssRecord = layout({
  /** For each byte of input, 256 words: what each value of it adds to the hash. Records with one key share it. */
  table: 'u32',
  count: 'u32',
  queues: bytes(0, 4),
});

/** Signed. Workers subtract from it atomically. */
export const Quota = layout({ left: 'u64' });

/** One direction of a connection. The members are testpmd's. */
export const Peer = layout({
  sent_end: 'u32',
  reply_end: 'u32',
  max_win: 'u32',
  max_ack: 'u32',
  scale: 'u8',
  fin: 'u8',
  acked: 'u8',
  unack_data: 'u8',
});

export const Connection = layout({
  orig: bytes(Peer.SIZE, 4),
  rply: bytes(Peer.SIZE, 4),
  last_seq: 'u32',
  last_ack: 'u32',
  last_end: 'u32',
  last_win: 'u16',
  last_index: 'u8',
  last_dir: 'u8',
  state: 'u8',
  enable: 'u8',
  live: 'u8',
  sack: 'u8',
  cack: 'u8',
  liberal: 'u8',
  max_ack_win: 'u8',
  r_lim: 'u8',
  /** How often the last segment has come again. */
  repeats: 'u8',
});

export const TCP_STATES = ['SYN_RECV', 'ESTABLISHED', 'FIN_WAIT', 'CLOSE_WAIT', 'LAST_ACK', 'TIME_WAIT'] as const;
