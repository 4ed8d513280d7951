/**
 * Three network namespaces: the hosts `left` (10.99.0.1) and `right` (10.99.0.2), and `switch` between them, in which
 * Weir runs. Nothing joins the hosts but Weir, and nothing touches the machine's own interfaces.
 */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

export type LinkKind = 'tap' | 'veth';
export type Side = 'left' | 'right';
export type Place = Side | 'switch';

export const ADDRESSES = { left: '10.99.0.1', right: '10.99.0.2' };
export const MACS = { left: '02:00:00:00:00:01', right: '02:00:00:00:00:02' };
const PLACES: readonly Place[] = ['left', 'right', 'switch'];

export class Lab {
  constructor(readonly name = 'weir') {}

  namespace(place: Place): string {
    return `${this.name}-${place}`;
  }

  /** The words that run a program in one of the namespaces. */
  command(place: Place, ...words: string[]): [string, string[]] {
    return ['ip', ['netns', 'exec', this.namespace(place), ...words]];
  }

  /** Runs a command, split at spaces, and returns its output. */
  run(place: Place, line: string): string {
    return execFileSync(...this.command(place, ...line.split(' ')), { encoding: 'utf8', stdio: 'pipe' });
  }

  create(): this {
    if (this.exists) throw new Error(`the lab "${this.name}" is already up`);
    for (const place of PLACES) {
      execFileSync('ip', ['netns', 'add', this.namespace(place)], { stdio: 'pipe' });
      // Without IPv6 the hosts say nothing unasked, so every counted packet is one that someone sent.
      spawnSync(...this.command(place, 'sh', '-c', 'echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6'));
      this.run(place, 'ip link set lo up');
    }
    return this;
  }

  get exists(): boolean {
    return PLACES.some((place) => existsSync(`/run/netns/${this.namespace(place)}`));
  }

  /** Gives a host its veth link, if it is to have one, and returns the `--port` by which Weir reaches it. */
  connect(side: Side, kind: LinkKind, queues = 1): string {
    if (kind === 'tap') return `tap:${side}`;
    const channels = `numtxqueues ${queues} numrxqueues ${queues}`;
    this.run(
      'switch',
      `ip link add ${side} ${channels} type veth peer name eth0 ${channels} netns ${this.namespace(side)}`,
    );
    this.run('switch', `ip link set ${side} up`);
    this.configure(side);
    return `xdp:${side}`;
  }

  /** Moves the TAP device that Weir has made into its host. Weir keeps its end. */
  adoptTap(side: Side): void {
    this.run('switch', `ip link set ${side} netns ${this.namespace(side)} name eth0`);
    this.configure(side);
  }

  /** Every link goes with its namespace. */
  destroy(): void {
    for (const place of PLACES) spawnSync('ip', ['netns', 'delete', this.namespace(place)]);
  }

  configure(side: Side): void {
    this.run(side, `ip link set eth0 address ${MACS[side]} up`);
    this.run(side, `ip address add ${ADDRESSES[side]}/24 dev eth0`);
  }
}
