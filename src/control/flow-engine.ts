/** The control thread's side of rte_flow, put together. */

import { Connection, Quota } from '../memory/action-state.js';
import { CounterPool } from '../memory/counter-pool.js';
import type { Heap } from '../memory/heap.js';
import { Interned, RssRecords, stateBlocks } from './action-state.js';
import { Ageing } from './ageing.js';
import type { Datapath } from './datapath.js';
import type { Answer, Emit, Request } from './events.js';
import { Forms } from './forms.js';
import { meterCalls } from './meters.js';
import type { Settings } from './options.js';
import { portCalls } from './port-calls.js';
import { QueueServer } from './queue-server.js';
import { queueSettingCalls } from './queue-settings.js';
import { References } from './references.js';
import { indirectCalls, ruleCalls } from './rule-calls.js';
import { RuleStore } from './rule-store.js';
import { SharedActions } from './shared-actions.js';
import { Templates } from './templates.js';
import { Workshop } from './workshop.js';

export class FlowEngine {
  readonly workshop: Workshop;
  readonly forms: Forms;
  readonly references: References;
  readonly counters: CounterPool;
  readonly rules: RuleStore;
  readonly ageing: Ageing;
  readonly shared: SharedActions;
  readonly templates: Templates;
  readonly queues: QueueServer;
  readonly interned = new Interned();
  readonly rss: RssRecords;
  private readonly portCalls: ReturnType<typeof portCalls>;
  private readonly meterCalls: ReturnType<typeof meterCalls>;

  constructor(
    heap: Heap,
    datapath: Datapath,
    { ports, queues }: Settings,
    emit: Emit,
    answer: (request: Request) => Answer,
  ) {
    const workshop = new Workshop(heap, datapath.pipelines);
    const references = new References(heap.arena);
    this.workshop = workshop;
    this.references = references;
    this.forms = new Forms(heap.arena, () => datapath.wakeAll());
    this.counters = new CounterPool(heap, workshop.workers.length);
    this.rules = new RuleStore(workshop, this.forms, references, ports.length);
    this.rss = new RssRecords(workshop, this.interned, queues);
    this.ageing = new Ageing(
      workshop,
      () => datapath.clock(),
      (aged) => emit({ type: 'aged', aged }),
    );
    this.shared = new SharedActions(workshop, references);
    this.templates = new Templates(workshop, this.forms, this.rules);
    this.queues = new QueueServer(heap, this.forms, this.rules, this.templates, answer);

    const oldCounters = workshop.createReclaimer((counter) => this.counters.free(counter));
    for (const kind of ['counter', 'tally'] as const) {
      references.provide(kind, {
        acquire: () => this.counters.allocate(),
        release: (counter) => oldCounters.retire(counter),
      });
    }
    references.provide('rss', this.rss);
    references.provide('quota', stateBlocks(workshop, Quota.SIZE));
    references.provide('connection', stateBlocks(workshop, Connection.SIZE));
    this.portCalls = portCalls(this);
    this.meterCalls = meterCalls(workshop, references, () => datapath.replaying);
    references.provide('timer', this.ageing);
    references.provide('shared', this.shared);
    references.provide('table', this.templates);
  }

  /** Serves the flow queues, and returns whether they had anything. */
  serve(): boolean {
    this.ageing.wake();
    return this.queues.serve();
  }

  calls() {
    return {
      ...ruleCalls(this),
      ...indirectCalls(this),
      ...this.portCalls,
      ...this.meterCalls,
      ...this.templates.calls(),
      ...queueSettingCalls(this.workshop.heap, this.queues, this.counters),
    };
  }
}
