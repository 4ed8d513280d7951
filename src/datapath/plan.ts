/** What a worker is told when it starts. All of it is plain data. */

import type { MessagePort } from 'node:worker_threads';
import type { Program } from '../codegen/wasm/module.js';
import type { FrameClass } from '../memory/frames/pool.js';
import type { ReceiverHandle, TransmitterHandle } from '../ports/queues.js';

/** How to reach a worker. */
export interface WorkerAddress {
  readonly record: number;
  /** An eventfd. */
  readonly wake: number;
}

/** A ring to another worker. */
export interface LinkHandle {
  readonly ring: number;
  readonly consumer: WorkerAddress;
}

export type OutputPlan = { readonly transmitter: TransmitterHandle } | { readonly link: LinkHandle };

/** A worker's part in one port. */
export interface PortPlan {
  readonly receivers: ReceiverHandle[];
  output?: OutputPlan;
  /** Whether this worker owns the port's traffic manager, or else the way to the one that does. */
  traffic?: 'own' | LinkHandle;
}

/** The rings of packets to transmit. Ports may add to them, and they never go. */
export interface TransmitRings {
  readonly transmitTo: LinkHandle[];
  readonly transmitFrom: number[];
}

/** What the control thread can ask of a running worker. A port without a plan is one to let go of. */
export type Order =
  | ({ readonly type: 'port'; readonly port: number; readonly plan?: PortPlan } & TransmitRings)
  | { readonly type: 'hold' }
  | { readonly type: 'leave' };

export interface WorkerPlan extends WorkerAddress, TransmitRings {
  readonly name: string;
  readonly cpu: number;
  /** Whether another worker is pinned to the same CPU. */
  readonly crowded: boolean;
  /** Whether it goes on looking when it is idle, instead of sleeping. */
  readonly polls: boolean;

  /** The pipeline workers that share what it receives. With none, it applies the rules itself. */
  readonly spreadTo: LinkHandle[];
  /** Rings of packets to apply the rules to. */
  readonly processFrom: number[];

  /** Its number among the workers that apply rules, or -1. */
  readonly pipeline: number;
  /** The `PacketRing` of what the application transmits, if this worker takes it. */
  readonly injectFrom?: number;
  readonly ports: (PortPlan | undefined)[];
}

export interface WorkerTask {
  readonly memory: WebAssembly.Memory;
  readonly runtime: Program;
  readonly frames: readonly FrameClass[];
  readonly replaying: boolean;
  readonly plan: WorkerPlan;
  /** Where the control thread posts `PartUpdate`s. */
  readonly parts: MessagePort;
  /** Where it posts `Order`s. */
  readonly orders: MessagePort;
}

/** A change to a worker's table of compiled parts. The first brings all that there are. */
export interface PartUpdate {
  /** What `Root.parts` is with this change. */
  readonly version: number;
  /** One without a module is to be emptied. */
  readonly slots: readonly { readonly slot: number; readonly module?: Program }[];
  /** Whether the worker is to free the code of emptied slots at once. */
  readonly collect?: boolean;
}
