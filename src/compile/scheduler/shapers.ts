/**
 * An inner node cannot know the length of its next packet. So a bucket is ready when it holds enough for another like
 * the last, and a longer one leaves it in debt. Over time the rate is exact.
 */

import { type I32, type I64, i32, i64, load32, max, min, select } from '../../codegen/expression.js';
import type { FunctionBuilder } from '../../codegen/function.js';
import { get, put } from '../../memory/access.js';
import { Bucket, FRACTION_BITS, NEVER, Node, Shaper } from '../../qos/scheduler-records.js';

/** For a list of addresses that ends in 0. */
export function eachOf(f: FunctionBuilder, list: I32, body: (address: I32) => void): void {
  const at = f.let('at', list);
  f.while(load32(at), () => {
    body(f.let('entry', load32(at)));
    at.increase(4);
  });
}

const readyAt = (shaper: I32, bucket: 'peak' | 'committed'): I64 =>
  get(shaper.add(Shaper[bucket].offset), Bucket.readyAt);

/** When all its shapers let a node send. */
export function allowedAt(f: FunctionBuilder, node: I32): I64 {
  const time = f.let('allowedAt', i64(0));
  eachOf(f, get(node, Node.shapers), (shaper) => time.set(max(time, readyAt(shaper, 'peak'))));
  return time;
}

/** When a node is within the committed rate of one of its shapers. */
export function committedAt(f: FunctionBuilder, node: I32): I64 {
  const time = f.let('committedAt', i64(NEVER));
  eachOf(f, get(node, Node.shapers), (shaper) => time.set(min(time, readyAt(shaper, 'committed'))));
  return time;
}

/** Returns when it is ready again. */
function debit(f: FunctionBuilder, bucket: I32, amount: I32, now: I64): I64 {
  const cost = f.let('cost', get(bucket, Bucket.interval).mul(amount.wide()).add(get(bucket, Bucket.fraction)));
  const [time, burst] = [f.let('time', cost.shr(FRACTION_BITS)), f.let('burst', get(bucket, Bucket.burst))];
  const fullAt = f.let('fullAt', max(get(bucket, Bucket.fullAt), now).add(time));
  const slack = f.let('slack', burst.sub(min(time, burst)));
  put(f, bucket, Bucket.fraction, cost.and(2 ** FRACTION_BITS - 1));
  put(f, bucket, Bucket.fullAt, fullAt);
  const ready = f.let('ready', max(fullAt, slack).sub(slack));
  put(f, bucket, Bucket.readyAt, ready);
  return ready;
}

/** `spent` is generated for where the node can no longer go on as it did. */
export function charge(f: FunctionBuilder, node: I32, length: I32, now: I64, spent: () => void): void {
  eachOf(f, get(node, Node.shapers), (shaper) => {
    const adjusted = f.let('adjusted', length.add(get(shaper, Shaper.adjust)));
    const amount = f.let('amount', select(get(shaper, Shaper.perPacket).or(adjusted.ltSigned(1)), i32(1), adjusted));
    f.if(debit(f, shaper, amount, now).gt(now), spent);
    f.if(get(node, Node.band).and(1).isZero(), () => {
      f.if(readyAt(shaper, 'committed').le(now), () => debit(f, shaper.add(Shaper.committed.offset), amount, now));
      spent();
    });
  });
}
