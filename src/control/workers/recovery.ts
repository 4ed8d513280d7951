/**
 * Clears up after workers that died, at whatever instruction.
 *
 * Nothing records which frames a worker has in hand, because that would cost every packet. Instead the others hold
 * still for a moment, and every frame that is not free, in their caches, in a ring, in a leaf or lent to the kernel
 * must have been a dead worker's. Likewise the packets that the totals miss are those that died with it.
 */

import type { WorkerPlan } from '../../datapath/plan.js';
import { CacheRecord } from '../../memory/frames/cache.js';
import { FramePool } from '../../memory/frames/pool.js';
import { Drop, HOLDS_PACKET, Packet } from '../../memory/packet.js';
import { Ring } from '../../memory/ring.js';
import { DROP_OUTLET, Outlet, outlet, WorkerRecord } from '../../memory/worker-record.js';
import type { Configuration } from '../configuration.js';
import type { PacketTotals } from '../observe/statistics.js';
import type { PortSet } from '../ports/port-set.js';
import type { Services } from '../services.js';
import type { Supervisor } from './supervisor.js';

export interface Scene {
  readonly services: Services;
  readonly supervisor: Supervisor;
  readonly ports: PortSet;
  readonly totals: PacketTotals;
  /** The configuration that is in force. */
  readonly engine: Configuration;
}

function recoverFrames({ services, ports, totals }: Scene, dead: readonly WorkerPlan[]): void {
  const { datapath, schedulers } = services;
  const { arena } = services.memory;
  const pool = new FramePool(arena, datapath.frames);
  for (const { record } of dead) {
    arena.set32(record + WorkerRecord.cache.offset, CacheRecord.count, 0);
    for (let n = 0; n <= DROP_OUTLET; n++) arena.set32(outlet(record, n), Outlet.count, 0);
  }

  const travelling = [
    ...datapath.wiring.rings.flatMap((ring) => new Ring(arena.buffer, ring).contents()),
    ...schedulers.packets(),
  ];
  const known = new Set(travelling);
  pool.eachFree((packet) => known.add(packet));
  for (const cache of datapath.records.map((record) => record + WorkerRecord.cache.offset)) {
    const bottom = (cache + CacheRecord.stack.offset) >>> 2;
    for (const packet of arena.u32.subarray(bottom, bottom + arena.get32(cache, CacheRecord.count))) known.add(packet);
  }

  let packets = travelling.length + ports.unsent;
  for (const { device } of ports.all) packets += device?.packetsHeld?.() ?? 0;
  for (let n = 0, packet = datapath.frames[0].descriptors; n < pool.total; n++, packet += Packet.SIZE) {
    const borrower = arena.get32(packet, Packet.lentTo);
    if (borrower) packets += borrower & HOLDS_PACKET;
    else if (!known.has(packet)) pool.recover(packet);
  }
  const counter = dead[0].record + WorkerRecord.drops.offset + Drop['worker-fault'] * 8;
  Atomics.add(arena.u64, counter >>> 3, BigInt(totals.queued() - packets));
}

/** The successor reads a capture on from the first packet that was not received. */
function resumeCaptures({ ports, totals }: Scene, { ports: parts }: WorkerPlan): void {
  for (const [id, { receivers = [] } = {}] of parts.entries()) {
    for (const [n, handle] of receivers.entries()) {
      if (handle.type === 'capture')
        receivers[n] = { ...handle, received: totals.portTotal(id, 'rxPackets') - ports.all[id].receivedBefore };
    }
  }
}

/** Does nothing while another worker is stalled, since that one's frames cannot be told from theirs. */
export function recoverWorkers(scene: Scene): void {
  const { services, supervisor, ports, engine } = scene;
  if (supervisor.dead.length === 0) return;
  const held = supervisor.hold(() => {
    const { dead } = supervisor;
    const parts = ports.present.map((port) => ({ port, own: dead.flatMap((plan) => plan.ports[port.id] ?? []) }));
    for (const { port, own } of parts) {
      if (own.some(({ traffic }) => traffic === 'own')) services.schedulers.discard(port.id);
    }
    ports.closeLeaving();
    recoverFrames(scene, dead);
    engine.calls.publishTrees();
    for (const plan of dead) {
      resumeCaptures(scene, plan);
      supervisor.dismiss(plan);
    }
    for (const { port, own } of parts) {
      const hadQueue = own.some(({ receivers, output }) => receivers.length > 0 || (output && 'transmitter' in output));
      if (hadQueue && port.device?.fragile) ports.withdraw(port);
    }
  });
  if (held && supervisor.awaitObedience()) ports.watch();
}
