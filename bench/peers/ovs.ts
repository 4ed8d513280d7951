/** Open vSwitch with its userspace datapath, run from a scratch folder. */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync } from 'node:fs';
import { FORWARDING_CPU, type Job, type Launch, OTHER_CPU, until } from '../measure.js';
import type { Scratch } from '../workload.js';

export const OVS_DPDK = '/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk';

export class Ovs {
  daemon?: Job;
  private readonly folder: string;
  private readonly env: NodeJS.ProcessEnv;

  constructor(file: Scratch) {
    this.folder = mkdtempSync(file('ovs-'));
    this.env = {
      OVS_RUNDIR: this.folder,
      OVS_LOGDIR: this.folder,
      OVS_DBDIR: this.folder,
      OVS_SYSCONFDIR: this.folder,
    };
  }

  /** Runs one of its tools, with the words split at spaces. */
  run(line: string): string {
    const [tool, ...words] = line.split(' ');
    return this.tool(tool, ...words);
  }

  /** Leaves it with an empty bridge, br0. */
  async start(launch: Launch, settings: readonly string[] = []): Promise<void> {
    const { folder, env } = this;
    this.run(`ovsdb-tool create ${folder}/conf.db /usr/share/openvswitch/vswitch.ovsschema`);
    launch(['ovsdb-server', `${folder}/conf.db`, `--remote=punix:${folder}/db.sock`], 'switch', env);
    await until(() => existsSync(`${folder}/db.sock`), 'ovsdb-server');
    const config = [
      'dpdk-init=true',
      `pmd-cpu-mask=${(1n << BigInt(FORWARDING_CPU)).toString(16)}`,
      `dpdk-lcore-mask=${(1n << BigInt(OTHER_CPU)).toString(16)}`,
      'dpdk-extra="--no-huge -m 4096 --no-pci --no-shconf --legacy-mem"',
      ...settings,
    ];
    this.tool(
      'ovs-vsctl',
      '--no-wait',
      'init',
      '--',
      'set',
      'Open_vSwitch',
      '.',
      ...config.map((entry) => `other_config:${entry}`),
    );
    this.daemon = launch([OVS_DPDK, `--unixctl=${folder}/daemon.ctl`, '-vconsole:err'], 'switch', env);
    this.run('ovs-vsctl --timeout=60 add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure');
  }

  addPort(number: number, name: string, settings: string): void {
    this.run(
      `ovs-vsctl --timeout=60 add-port br0 ${name} -- set interface ${name} ofport_request=${number} ${settings}`,
    );
  }

  /** Those that its datapath holds. */
  get flows(): number {
    return Number(/flows: (\d+)/.exec(this.run(`ovs-appctl --target=${this.folder}/daemon.ctl dpctl/show`))?.[1]);
  }

  sent(port: number): number {
    return Number(/tx pkts=(\d+)/.exec(this.run(`ovs-ofctl dump-ports br0 ${port}`))?.[1]);
  }

  private tool(tool: string, ...words: string[]): string {
    return execFileSync(tool, words, {
      encoding: 'utf8',
      stdio: 'pipe',
      env: { ...process.env, ...this.env },
      maxBuffer: 2 ** 28,
    });
  }
}
