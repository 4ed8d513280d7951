/** What a port is, as the library takes it and as `--port` spells it. */

import { suggest } from '../flow/suggest.js';
import { isInterfaceName } from '../linux/interface.js';
import { UsageError } from './errors.js';

interface CommonSpec {
  /** The name of a TAP device, for what `send_to_kernel` and isolation give to the kernel. What the kernel answers is sent from this port. */
  kernel?: string;
}

export interface TapSpec extends CommonSpec {
  type: 'tap';
  name: string;
  /** By default one for each worker that does I/O. */
  queues?: number;
  /** By default io_uring where it is allowed. */
  io?: 'uring' | 'plain';
  /** Segmentation offload. By default it is on for a device that Weir makes. */
  offload?: 'on' | 'off';
  mtu?: number;
}

interface SharedSpec extends CommonSpec {
  name: string;
  /** Takes the interface even though the host uses it. */
  force?: boolean;
  /** Shares the interface with the host, which gets the packets that no rule gives a fate. */
  host?: boolean;
}

/** An interface by the best means: XDP on a card that has it natively, and otherwise tc. */
export interface InterfaceSpec extends SharedSpec {
  type: 'interface';
}

export interface TcSpec extends SharedSpec {
  type: 'tc';
}

/** The stack of an interface that has the option `host`. Weir adds this port itself. */
export interface HostSpec {
  type: 'host';
  name: string;
}

export interface XdpSpec extends SharedSpec {
  type: 'xdp';
  /** By default each is the fastest that works. */
  attach?: 'native' | 'generic';
  bind?: 'zerocopy' | 'copy';
  /** The workers run the driver themselves, in place of its interrupts. */
  busypoll?: boolean;
}

export interface PcapSpec extends CommonSpec {
  type: 'pcap';
  rx?: string;
  tx?: string;
  loop?: boolean;
  mtu?: number;
}

export interface NullSpec extends CommonSpec {
  type: 'null';
  mtu?: number;
}

export type PortSpec = TapSpec | XdpSpec | TcSpec | InterfaceSpec | PcapSpec | NullSpec;
export type DeviceSpec = PortSpec | HostSpec;

export const isInterface = (spec: DeviceSpec): spec is XdpSpec | TcSpec | InterfaceSpec =>
  ['xdp', 'tc', 'interface'].includes(spec.type);

type OptionType = 'flag' | 'text' | readonly string[] | { readonly min: number; readonly max: number };

const MTU = { min: 68, max: 65535 };

const SHARED = { name: 'text', force: 'flag', host: 'flag' } as const;

const OPTIONS: Record<PortSpec['type'], Record<string, OptionType>> = {
  tap: {
    name: 'text',
    queues: { min: 1, max: 256 },
    io: ['uring', 'plain'],
    offload: ['on', 'off'],
    mtu: { min: 68, max: 65521 },
  },
  tc: SHARED,
  interface: SHARED,
  xdp: { ...SHARED, attach: ['native', 'generic'], bind: ['zerocopy', 'copy'], busypoll: 'flag' },
  pcap: { rx: 'text', tx: 'text', loop: 'flag', mtu: MTU },
  null: { mtu: MTU },
};

function problemWith(type: OptionType, value: unknown): string | undefined {
  if (type === 'flag') return typeof value === 'boolean' ? undefined : 'takes no value';
  if (type === 'text') return typeof value === 'string' && value !== '' ? undefined : 'needs a value';
  if (!('min' in type)) return type.includes(value as string) ? undefined : `is ${type.join(' or ')}`;
  const fits = Number.isInteger(value) && (value as number) >= type.min && (value as number) <= type.max;
  return fits ? undefined : `takes a number from ${type.min} to ${type.max}`;
}

function optionsOf(type: string): Record<string, OptionType> {
  if (Object.hasOwn(OPTIONS, type)) return { ...OPTIONS[type as PortSpec['type']], kernel: 'text' };
  throw new UsageError(`unknown kind of port "${type}"${suggest(String(type), Object.keys(OPTIONS))}`);
}

function check(spec: PortSpec): PortSpec {
  const options = optionsOf(spec.type);
  const fail = (problem: string): never => {
    throw new UsageError(`${spec.type} port: ${problem}`);
  };
  for (const [key, value] of Object.entries(spec)) {
    if (key === 'type' || value === undefined) continue;
    if (!Object.hasOwn(options, key))
      fail(
        `unknown option "${key}"${suggest(
          key,
          Object.keys(options).filter((k) => k !== 'name'),
        )}`,
      );
    const problem = problemWith(options[key], value);
    if (problem) fail(`${key} ${problem}`);
  }
  if (isInterface(spec) && spec.host && spec.kernel) fail('give host or kernel=, not both');
  if (spec.type === 'tap' || isInterface(spec)) {
    if (!spec.name) fail(`give the interface's name, as in ${spec.type}:NAME`);
    if (!isInterfaceName(spec.name))
      fail(`"${spec.name}" is not an interface name: at most 15 bytes, without spaces, "/", ":" or "%"`);
  }
  if (spec.type === 'pcap' && !spec.rx && !spec.tx) fail('give rx=FILE, tx=FILE or both');
  if (spec.type === 'pcap' && spec.loop && !spec.rx) fail('loop needs rx=FILE');
  return spec;
}

function parse(text: string): PortSpec {
  const [, first, separator, others] = /^([^:,]*)([:,]?)(.*)$/s.exec(text) as RegExpExecArray;
  const isBare = first !== '' && separator !== ':' && !Object.hasOwn(OPTIONS, first);
  const [type, rest] = isBare ? ['interface', text] : [first, others];
  const options = optionsOf(type);
  const words = rest ? rest.split(/(?<!\\),/).map((word) => word.replaceAll('\\,', ',')) : [];
  const spec = new Map<string, unknown>([['type', type]]);
  if (options.name) spec.set('name', words.shift() || undefined);
  for (const word of words) {
    const [, key, value] = /^([^=]*)(?:=(.*))?$/s.exec(word) as RegExpExecArray;
    if (spec.has(key)) throw new UsageError(`${type} port: ${key} is given twice`);
    const numeric = typeof options[key] === 'object' && 'min' in options[key] && /^\d+$/.test(value);
    spec.set(key, value === undefined ? true : numeric ? Number(value) : value);
  }
  return Object.fromEntries(spec) as unknown as PortSpec;
}

export function toPortSpec(spec: string | PortSpec): PortSpec {
  return check(typeof spec === 'string' ? parse(spec) : spec);
}

export function formatPortSpec(spec: DeviceSpec): string {
  const words = Object.entries(spec)
    .filter(([key, value]) => key !== 'type' && key !== 'name' && value)
    .map(([key, value]) => (value === true ? key : `${key}=${value}`.replaceAll(',', '\\,')));
  if ('name' in spec) words.unshift(spec.name);
  if (spec.type === 'interface' && !Object.hasOwn(OPTIONS, spec.name)) return words.join(',');
  return words.length > 0 ? `${spec.type}:${words.join(',')}` : spec.type;
}
