/** The traffic and the rules that Weir and its peers share: UDP flows of 60-byte frames, and a rule for each. */
import { be32, ethernet, ipv4, udp } from '../tools/packets.js';

export interface Flow {
  readonly src: number;
  readonly dst: number;
  readonly srcPort: number;
  readonly dstPort: number;
  /** What its rule rewrites the destination to. */
  readonly target: number;
}

export const dotted = (address: number): string => be32(address).join('.');

export function flow(n: number): Flow {
  return {
    src: 0x0a000000 + n,
    dst: 0xac100000 + (n % 4093),
    srcPort: 1024 + (n % 60000),
    dstPort: 5000 + (n % 7),
    target: 0xc0a80000 + (n % 65521),
  };
}

export const flows = (count: number): Flow[] => Array.from({ length: count }, (_, n) => flow(n));

/** Gives numbers below a limit, the same ones on every run. */
export function drawing(): (limit: number) => number {
  let state = 1;
  return (limit) => {
    state = (state * 48271) % 2147483647;
    return Math.floor((state / 2147483647) * limit);
  };
}

/** A fixed order that is not the order of the rules. */
export function shuffled<T>(items: readonly T[]): T[] {
  const result = [...items];
  for (let n = result.length - 1, state = 1; n > 0; n--) {
    state = (state * 48271) % 2147483647;
    [result[n], result[state % n]] = [result[state % n], result[n]];
  }
  return result;
}

export function frame({ src, dst, srcPort, dstPort }: Flow, length = 60): Buffer {
  return ethernet({}, ipv4({ src, dst }, udp({ src: srcPort, dst: dstPort }, new Uint8Array(length - 42))));
}

export function weirRules(all: readonly Flow[], actions: (flow: Flow) => string): string {
  const pattern = ({ src, dst, srcPort, dstPort }: Flow): string =>
    `eth / ipv4 src is ${dotted(src)} dst is ${dotted(dst)} / udp src is ${srcPort} dst is ${dstPort}`;
  return all
    .map((each) => `flow create 0 transfer pattern ${pattern(each)} / end actions ${actions(each)} / end\n`)
    .join('');
}

export const countAndRewrite = ({ target }: Flow): string =>
  `count / set_ipv4_dst ipv4_addr ${dotted(target)} / port_id id 1`;

/** Open vSwitch counts every rule. */
export function ovsRules(all: readonly Flow[]): string {
  const rule = ({ src, dst, srcPort, dstPort, target }: Flow): string =>
    `udp,nw_src=${dotted(src)},nw_dst=${dotted(dst)},tp_src=${srcPort},tp_dst=${dstPort},actions=mod_nw_dst:${dotted(target)},output:2\n`;
  return all.map(rule).join('');
}
