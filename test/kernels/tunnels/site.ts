/**
 * Two hosts with Weir between them, kept for many tests because a start is slow in a guest.
 *
 *   left ── port 0 ── Weir ══ port 1 ══ right
 *
 * The left host knows of no tunnel. Weir is one end of it, and the right host's kernel is the other.
 */
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect } from 'vitest';
import { ADDRESSES, Lab, MACS } from '../../../tools/lab.js';
import { WEIR } from '../../support/cli.js';
import { patience } from '../../support/pace.js';
import { plug } from '../cards.js';
import { Host } from './host.js';

/** The addresses inside the tunnel, and the MAC address of a tunnel's device that has one. */
export const LEFT = { ipv4: '10.42.0.1', ipv6: 'fd42::1', mac: MACS.left };
export const RIGHT = { ipv4: '10.42.0.2', ipv6: 'fd42::2', mac: MACS.right };

/** The tunnel's two ends, on the bare link and in its VLAN 5. */
export const WEIR_END = { ipv4: '10.99.0.9', ipv6: 'fd99::9', tagged: '10.5.0.9', mac: '02:00:00:00:00:09' };
export const KERNEL_END = { ipv4: ADDRESSES.right, ipv6: 'fd99::2', tagged: '10.5.0.2', mac: MACS.right };

/** It leaves room for the longest headers. */
const INNER_MTU = 1300;
/** Enough bytes for TCP to send several packets at once. The number is odd, so that one packet's length is. */
const NOISE = 100_001;
const ECT_0 = 2;
/** The path to Weir is congested: an outer header that can take the mark gets it (RFC 3168). */
const CONGESTION = `table inet path {
  chain out {
    type filter hook postrouting priority 0
    ip daddr { ${WEIR_END.ipv4}, ${WEIR_END.tagged} } ip ecn ect0 ip ecn set ce
    ip6 daddr ${WEIR_END.ipv6} ip6 ecn ect0 ip6 ecn set ce
  }
}
`;
const ECHO = "net.createServer((s) => s.on('error', () => {}).pipe(s)).listen(7, () => console.error('ready'))";
const SETTINGS = [
  'ipv6/conf/default/accept_dad=0',
  'ipv6/conf/eth0/accept_dad=0',
  'ipv6/conf/default/router_solicitations=0',
  'ipv6/conf/eth0/router_solicitations=0',
  'ipv6/conf/all/disable_ipv6=0',
  'ipv6/conf/all/seg6_enabled=1',
  'ipv6/conf/eth0/seg6_enabled=1',
];

export class Site {
  readonly lab = new Lab(`weir-site-${process.pid}`);
  left: Host;
  right: Host;
  private readonly folder = mkdtempSync(join(tmpdir(), 'weir-test-'));
  private readonly noise = join(this.folder, 'noise');
  private readonly children = [];
  private readonly control = join(this.folder, 'socket');
  private socket;
  private replies;

  /** A link is 'veth', 'tap' or the name of a card. `program` gives Node's arguments for the ports. */
  async open(links, program = (ports) => [WEIR, 'run', '--port', ...ports, '--control', this.control]) {
    const { lab } = this;
    lab.create();
    const ports = [];
    for (const [side, link] of Object.entries(links))
      ports.push(link === 'veth' || link === 'tap' ? lab.connect(side, link) : await plug(lab, side, link));
    await Promise.all([this.startNode('switch', ...program(ports)), this.startNode('right', '-e', ECHO)]);
    for (const [side, link] of Object.entries(links)) if (link === 'tap') lab.adoptTap(side);
    [this.left, this.right] = [new Host(lab, 'left'), new Host(lab, 'right')];
    await this.configureHosts();
  }

  private async startNode(place, ...words) {
    const child = spawn(...this.lab.command(place, process.execPath, ...words));
    this.children.push({ child, closed: once(child, 'close') });
    let said = '';
    await new Promise((resolve, reject) => {
      child.on('close', () => reject(new Error(said)));
      child.stderr.on('data', (text) => {
        said += text;
        if (/\bready\b/.test(said)) resolve(said);
      });
    });
  }

  private async configureHosts() {
    const { left, right } = this;
    writeFileSync(this.noise, randomBytes(NOISE));
    await right.run('modprobe --all mpls_iptunnel mpls_gso fou l2tp_eth l2tp_ip l2tp_ip6');
    await left.set(...SETTINGS);
    await right.set(...SETTINGS, 'mpls/platform_labels=1000', 'mpls/conf/eth0/input=1');
    await left.ip(
      `link set eth0 mtu ${INNER_MTU}`,
      `address add ${LEFT.ipv4}/24 dev eth0`,
      `address add ${LEFT.ipv6}/64 dev eth0`,
      ...[RIGHT.ipv4, RIGHT.ipv6].map((address) => `neighbour add ${address} lladdr ${RIGHT.mac} dev eth0`),
    );
    await right.ip(
      ...[RIGHT.ipv4, RIGHT.ipv6].map((address) => `address add ${address} dev lo`),
      `address add ${KERNEL_END.ipv6}/64 dev eth0`,
      'link add tagged up link eth0 type vlan id 5',
      `address add ${KERNEL_END.tagged}/24 dev tagged`,
      ...[WEIR_END.ipv4, WEIR_END.ipv6].map((address) => `neighbour add ${address} lladdr ${WEIR_END.mac} dev eth0`),
      `neighbour add ${WEIR_END.tagged} lladdr ${WEIR_END.mac} dev tagged`,
    );
    await right.run(
      'ip -family mpls route add 100 dev lo',
      `nft '${CONGESTION}'`,
      // A veth device would pass its outer tag beside the frame, where no XDP program sees it.
      'ethtool -K eth0 txvlan off tx-vlan-stag-hw-insert off',
    );
  }

  async close() {
    this.socket?.destroy();
    for (const host of [this.left, this.right]) host?.close();
    for (const { child } of this.children) child.kill('SIGKILL');
    await Promise.all(this.children.map(({ closed }) => closed));
    this.lab.destroy();
    rmSync(this.folder, { recursive: true });
  }

  private async call(method, params = {}) {
    this.socket ??= connect(this.control);
    this.replies ??= createInterface(this.socket)[Symbol.asyncIterator]();
    this.socket.write(`${JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })}\n`);
    return JSON.parse((await this.replies.next()).value).result;
  }

  /** Replaces Weir's rules. What they do not take is dropped, so nothing can go round the tunnel. */
  async load(rules) {
    const closed = [0, 1].map(
      (port) => `flow flush ${port}\nflow create ${port} priority 9 ingress pattern end actions drop / end`,
    );
    expect((await this.call('run', { script: [...closed, rules].join('\n') })).problems).toEqual([]);
  }

  /** The packets that Weir has dropped, other than by a rule. */
  async losses() {
    const { rule, ...others } = (await this.call('snapshot')).statistics.drops;
    return others;
  }

  /** The packets that each host has found damaged. TCP would send them again, and a transfer would hide them. */
  damaged() {
    return [this.left, this.right].map((host) => host.counters(/CsumErrors|HdrErrors|Truncated/));
  }

  /** Pings the right host, and has it echo some TCP. Throws unless all comes back. */
  exchange(family) {
    const [address, seconds] = [RIGHT[family], patience(3)];
    // The shortest ping is padded on a wire, and the longest fills the MTU.
    const sizes = [1, INNER_MTU - (family === 'ipv4' ? 28 : 48)];
    return this.left.run(
      ...sizes.map((size) => `ping -nq -c 1 -w ${seconds} -Q ${ECT_0} -M do -s ${size} ${address}`),
      `timeout ${seconds} busybox nc ${address} 7 < ${this.noise} | cmp - ${this.noise}`,
    );
  }
}
