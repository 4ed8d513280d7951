import { entropyModule } from '../compile/runtime/index.js';
import type { EntropyField } from '../flow/steps.js';
import { CounterPool } from '../memory/counter-pool.js';
import type { Heap } from '../memory/heap.js';
import { Packet } from '../memory/packet.js';
import type { Reclaimer } from '../memory/reclaimer.js';
import { instantiate, optimise } from '../wasm/module.js';
import { RssRecords } from './action-state.js';
import type { Datapath } from './datapath.js';
import { Forms } from './forms.js';
import { leaseCalls } from './leases.js';
import { Parts } from './parts.js';
import { Schedulers } from './schedulers.js';
import { Workshop } from './workshop.js';

/** What every configuration of a forwarder builds on, and what outlives each. */
export class Commons {
  readonly workshop: Workshop;
  readonly parts: Parts;
  readonly forms: Forms;
  readonly counters: CounterPool;
  readonly oldCounters: Reclaimer;
  readonly rss: RssRecords;
  readonly schedulers: Schedulers;
  private entropy?: Record<EntropyField, (packet: number) => number>;

  constructor(
    heap: Heap,
    readonly datapath: Datapath,
    /** The Rx and Tx queues of each port. */
    readonly queues: number,
  ) {
    this.workshop = new Workshop(heap, datapath.pipelines);
    this.parts = new Parts(this.workshop, datapath);
    this.forms = new Forms(heap.arena, this.parts);
    this.counters = new CounterPool(heap, datapath.pipelines.length);
    this.oldCounters = this.workshop.createReclaimer((counter) => this.counters.free(counter));
    this.rss = new RssRecords(this.workshop, queues);
    this.schedulers = new Schedulers(this.workshop, this.parts, datapath, queues);
  }

  calls() {
    return {
      ...leaseCalls(this.forms, this.rss),
      encapsulationEntropy: (field: EntropyField, frame: Uint8Array): number => this.entropyOf(field, frame),
    };
  }

  private entropyOf(field: EntropyField, frame: Uint8Array): number {
    const { arena, heap } = this.workshop;
    this.entropy ??= instantiate<NonNullable<Commons['entropy']>>(optimise(entropyModule()), { memory: arena.memory });
    const packet = heap.allocate(Packet.SIZE + frame.length);
    arena.u8.set(frame, packet + Packet.SIZE);
    arena.set32(packet, Packet.data, packet + Packet.SIZE);
    arena.set32(packet, Packet.length, frame.length);
    const value = this.entropy[field](packet);
    heap.free(packet);
    return value;
  }
}
