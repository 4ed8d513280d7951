/** What a worker is told when it starts. All of it is plain data. */
import type { MessagePort } from 'node:worker_threads';
import type { FrameClass } from '../memory/frame-pool.js';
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

export interface WorkerPlan extends WorkerAddress {
  readonly name: string;
  readonly cpu: number;
  /** Whether another worker is pinned to the same CPU. */
  readonly crowded: boolean;
  readonly receivers: { readonly port: number; readonly handle: ReceiverHandle }[];
  /** The pipeline workers that share what it receives. With none, it applies the rules itself. */
  readonly spreadTo: LinkHandle[];
  /** Rings of packets to apply the rules to. */
  readonly processFrom: number[];
  /** Rings of packets to transmit. */
  readonly transmitFrom: number[];
  /** Its number among the workers that apply rules, or -1. */
  readonly pipeline: number;
  /** The `PacketRing` of what the application transmits, if this worker takes it. */
  readonly injectFrom?: number;
  /** By port: whether this worker owns its traffic manager, or else the way to the one that does. */
  readonly traffic: ('own' | LinkHandle | undefined)[];
  /** By port. */
  readonly outputs: (OutputPlan | undefined)[];
}

export interface WorkerTask {
  readonly memory: WebAssembly.Memory;
  readonly runtime: WebAssembly.Module;
  readonly frames: readonly FrameClass[];
  readonly replaying: boolean;
  readonly plan: WorkerPlan;
  /** Where the control thread posts `Part`s. */
  readonly parts: MessagePort;
}

export interface Part {
  readonly slot: number;
  readonly module: WebAssembly.Module;
}
