/**
 * Takes one packet through the live rules on the control thread. It runs the workers' own matchers, and action code from
 * the same generator, which works on copies of counters and buckets.
 */

import { GroupRecord, NO_RULE, NO_RULE_SINCE_PASSTHRU, RuleRecord } from '../../classify/records.js';
import { instantiate, optimise, type Program } from '../../codegen/wasm/module.js';
import { actionPart } from '../../compile/parts.js';
import { tracingModule } from '../../compile/tracing.js';
import type { Kernels } from '../../datapath/runtime.js';
import type { Direction } from '../../flow/shape/place.js';
import { HEADROOM } from '../../memory/frames/pool.js';
import {
  COLORS,
  type ColorName,
  DROP_REASONS,
  type DropReason,
  Extras,
  Flag,
  Packet,
  Stage,
} from '../../memory/packet.js';
import { MAX_PORTS, ROOT, Root } from '../../memory/root.js';
import { Outlet, outlet, PortCounters, portCounters, WorkerRecord } from '../../memory/worker-record.js';
import { type Dissected, dissect } from '../../protocol/dissect.js';
import type { FlowEngine } from '../rules/flow-engine.js';
import type { Part } from '../workers/parts.js';
import { type Nearest, NearestRules } from './nearest-rule.js';

const MOST_PACKETS = 64;

export interface Visit {
  /** 0 is the packet itself, and the others are its copies. */
  copy: number;
  direction: Direction;
  group: number;
  /** The port whose rules these are, unless they are the switch's. */
  port?: number;
  /** The winner. Without one, the actions are those for a miss. */
  rule?: { port: number; id: number; table?: boolean };
  nearest?: Nearest;
  actions: { action: string; effects: string[] }[];
}

/** `port` and `queue` are where it is sent, or for `delivered` the Rx queue that the application has claimed. */
export interface Destination {
  drop: DropReason | null;
  delivered?: true;
  port?: number;
  queue?: number;
  color: ColorName | null;
  /** In hexadecimal. */
  bytes: string;
}

export interface Trace extends Destination {
  /** The ids of the rules that matched, in order. */
  rules: number[];
  visits: Visit[];
  copies: Destination[];
}

interface Look {
  readonly headers: readonly Dissected[];
  readonly facts: Readonly<Record<string, string | number | undefined>>;
}

function changes(before: Look['facts'], after: Look['facts'], prefix = ''): string[] {
  return Object.entries(after).flatMap(([name, value]) =>
    value === before[name] || value === undefined
      ? []
      : `${prefix}${name} ${before[name] === undefined ? '' : `${before[name]} -> `}${value}`,
  );
}

function effectsOf(before: Look, after: Look): string[] {
  const [was, is] = [before, after].map(({ headers }) => headers.map(({ name }) => name).join(' / '));
  const fields =
    was === is
      ? after.headers.flatMap(({ name, fields: now }, n) => changes(before.headers[n].fields, now, `${name} `))
      : [`${was} -> ${is}`];
  return [...fields, ...changes(before.facts, after.facts)];
}

export class Tracer {
  private readonly table = new WebAssembly.Table({ element: 'anyfunc', initial: 0 });
  /** By slot. */
  private readonly installed = new Map<number, Part>();
  /** The action parts whose slots hold code that reports each step. */
  private readonly traced = new WeakSet<Part>();
  private readonly nearest: NearestRules;
  private readonly worker: number;
  private readonly kernels: Kernels;
  private packets: { address: number; look?: Look; visit?: Visit }[] = [];
  private visits: Visit[] = [];

  constructor(
    /** Gives the configuration that is in force. */
    private readonly inForce: () => FlowEngine,
    queues: number,
  ) {
    const { heap, arena } = this.engine.memory;
    const counters = heap.allocate(queues * 8);
    this.worker = heap.allocate(WorkerRecord.SIZE);
    this.nearest = new NearestRules(inForce);
    for (let port = 0; port < MAX_PORTS; port++)
      arena.set32(portCounters(this.worker, port), PortCounters.queuePackets, counters);
    const env = {
      memory: arena.memory,
      table: this.table,
      installParts: () => this.installParts(),
      visited: this.visited.bind(this),
    };
    this.kernels = instantiate<Kernels>(optimise(tracingModule()), env);
  }

  private get engine(): FlowEngine {
    return this.inForce();
  }

  trace(port: number, frame: Uint8Array, time: number): Trace {
    const { worker, kernels } = this;
    const { arena, heap } = this.engine.memory;
    [this.packets, this.visits] = [[], []];
    try {
      arena.set64(this.addPacket(frame, HEADROOM), Packet.time, BigInt(time));
      kernels.admit(worker, 1, port, 1);
      const used = kernels.sortByPort(worker, kernels.applyRules(worker, 1));
      for (let n = 0; n < used; n++)
        arena.set32(outlet(worker, arena.u32[(worker + WorkerRecord.usedOutlets.offset) / 4 + n]), Outlet.count, 0);
      const [own, ...copies] = this.packets.map(({ address }) => this.destinationOf(address));
      return { rules: this.visits.flatMap(({ rule }) => rule?.id ?? []), ...own, visits: this.visits, copies };
    } finally {
      for (const { address } of this.packets) heap.free(address);
    }
  }

  private addPacket(frame: Uint8Array, headroom: number): number {
    const { arena, heap } = this.engine.memory;
    // Generated code may read a little past the end.
    const address = heap.allocate(Packet.SIZE + Extras.SIZE + headroom + frame.length + 64);
    const buffer = address + Packet.SIZE + Extras.SIZE;
    arena.u8.set(frame, buffer + headroom);
    for (const [member, value] of Object.entries({
      buffer,
      data: buffer + headroom,
      length: frame.length,
      extras: address + Packet.SIZE,
    }))
      arena.set32(address, Packet[member as 'data'], value);
    arena.u32[(this.worker + WorkerRecord.burst.offset) / 4 + this.packets.length] = address;
    arena.set32(this.worker, WorkerRecord.count, this.packets.push({ address }));
    return address;
  }

  private copyPacket(original: number): number {
    const { arena } = this.engine.memory;
    if (this.packets.length === MOST_PACKETS) return 0;
    const copy = this.addPacket(
      this.bytesOf(original),
      arena.get32(original, Packet.data) - arena.get32(original, Packet.buffer),
    );
    arena.copyWords(
      copy + Packet.time.offset,
      original + Packet.time.offset,
      Packet.extras.offset - Packet.time.offset,
    );
    arena.copyWords(copy + Packet.SIZE, original + Packet.SIZE, Extras.SIZE);
    arena.set32(copy, Packet.group, 0);
    arena.set16(copy, Packet.flags, arena.get16(copy, Packet.flags) & ~Flag.passed);
    Object.assign(this.entryOf(copy), { look: this.entryOf(original).look, visit: this.entryOf(original).visit });
    return copy;
  }

  private installParts(): void {
    const { arena } = this.engine.memory;
    const { parts } = this.engine.shapes;
    for (const [slot, part] of this.installed)
      if (parts.at(slot) !== part && this.installed.delete(slot)) this.table.set(slot, null);
    for (const part of parts.all) if (!this.installed.has(part.number)) this.install(part, part.module);
    arena.set32(this.worker, WorkerRecord.parts, arena.get32(ROOT, Root.parts));
  }

  /** `names` are those of the actions that a traced part reports. */
  private install(part: Part, module: Program, names: readonly string[] = []): void {
    const slot = part.number;
    const env = {
      memory: this.engine.memory.arena.memory,
      copyPacket: (packet: number) => this.copyPacket(packet >>> 0),
      acted: (packet: number, name: number, etherType: number) => this.acted(packet, names[name], etherType),
    };
    if (slot >= this.table.length) this.table.grow(slot + 1);
    this.table.set(slot, instantiate<{ run?: () => number }>(module, env).run ?? null);
    this.installed.set(slot, part);
  }

  private visited(packetAsSigned: number, winnerAsSigned: number): void {
    const { rules, shapes, memory } = this.engine;
    const { arena } = memory;
    const [packet, winner] = [packetAsSigned >>> 0, winnerAsSigned >>> 0];
    const record = arena.get32(arena.get32(this.worker, WorkerRecord.group), GroupRecord.owner);
    const fallback = rules.groups.fallbacks.find((each) => each.record === record);
    const [group, hasActions] = [
      fallback ?? rules.groups.at(record),
      winner !== NO_RULE && winner !== NO_RULE_SINCE_PASSTHRU,
    ];
    const isRule = hasActions && winner !== group.miss;
    const nearest = isRule || fallback ? undefined : this.nearest.find(group, packet);
    // A first group without rules is nothing to tell of.
    if (!hasActions && !nearest && group.id === 0) return;
    const visit: Visit = {
      copy: this.packets.indexOf(this.entryOf(packet)),
      direction: group.direction,
      group: group.id,
      port: group.direction === 'transfer' ? undefined : group.port,
      rule: isRule
        ? {
            port: arena.get32(winner, RuleRecord.port),
            id: arena.getFloat(winner, RuleRecord.id),
            table: rules.tableOf(winner).owner && true,
          }
        : undefined,
      nearest,
      actions: [],
    };
    this.visits.push(visit);
    Object.assign(this.entryOf(packet), { visit, look: this.lookAt(packet) });
    const shape = hasActions && rules.shapeOf(winner);
    if (!shape) return;
    const [part, names] = [shapes.parts.at(shape.actionSlot), [] as string[]];
    if (this.traced.has(part)) return;
    this.traced.add(part);
    this.install(part, optimise(actionPart(shape.actions, names)), names);
  }

  private acted(packetAsSigned: number, name: string, etherType: number): void {
    const entry = this.entryOf(packetAsSigned >>> 0);
    const [before, after] = [entry.look as Look, this.lookAt(entry.address, etherType || undefined)];
    const copy = this.packets.indexOf(entry);
    const action = name + (copy === entry.visit?.copy ? '' : ` (copy ${copy})`);
    const [last, effects] = [entry.visit?.actions.at(-1), effectsOf(before, after)];
    if (last?.action === action && effects.length === 0) return;
    entry.visit?.actions.push({ action, effects });
    entry.look = after;
  }

  private lookAt(packet: number, etherType?: number): Look {
    const { arena } = this.engine.memory;
    const { drop, port, queue, color } = this.destinationOf(packet);
    const [flags, stage] = [arena.get16(packet, Packet.flags), arena.get8(packet, Packet.stage)];
    const word = (flag: number, address: number): number | undefined =>
      (flags & flag && arena.u32[address >>> 2]) || undefined;
    const extras = packet + Packet.SIZE;
    const facts = {
      mark: flags & Flag.marked ? arena.get32(packet, Packet.mark) : undefined,
      meta: word(Flag.extras, extras + Extras.meta.offset),
      color: color ?? undefined,
      drop: drop ?? undefined,
      queue: stage === Stage.queued ? queue : undefined,
      port: stage === Stage.egress ? port : undefined,
    };
    return { headers: dissect(this.bytesOf(packet), etherType), facts };
  }

  private destinationOf(packet: number): Destination {
    const { arena } = this.engine.memory;
    const stage = arena.get8(packet, Packet.stage);
    const color = arena.get16(packet, Packet.flags) & Flag.colored ? COLORS[arena.get8(packet, Packet.color)] : null;
    const bytes = Buffer.from(this.bytesOf(packet)).toString('hex');
    if (stage === Stage.dropped) return { drop: DROP_REASONS[arena.get8(packet, Packet.drop)], color, bytes };
    const delivered = stage === Stage.delivered || undefined;
    return {
      drop: null,
      delivered,
      port: arena.get16(packet, delivered ? Packet.rxPort : Packet.txPort),
      queue: arena.get32(packet, Packet.queue),
      color,
      bytes,
    };
  }

  private bytesOf(packet: number): Uint8Array {
    const { arena } = this.engine.memory;
    return arena.bytes(arena.get32(packet, Packet.data), arena.get32(packet, Packet.length));
  }

  private entryOf(packet: number): Tracer['packets'][0] {
    return this.packets.find(({ address }) => address === packet) as Tracer['packets'][0];
  }
}
