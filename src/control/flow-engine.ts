import { Connection, Quota } from '../memory/action-state.js';
import type { CounterPool } from '../memory/counter-pool.js';
import { ROOT, Root } from '../memory/root.js';
import { type RssRecords, stateBlocks } from './action-state.js';
import { Ageing } from './ageing.js';
import type { Commons } from './commons.js';
import type { Answer, Emit, Request } from './events.js';
import type { Forms } from './forms.js';
import { QueueServer } from './queue-server.js';
import { References } from './references.js';
import { RuleStore } from './rule-store.js';
import { SharedActions } from './shared-actions.js';
import { Templates } from './templates.js';
import type { Workshop } from './workshop.js';

/** The control thread's side of rte_flow: one configuration's rules, and what they use. */
export class FlowEngine {
  readonly workshop: Workshop;
  readonly forms: Forms;
  readonly counters: CounterPool;
  readonly rss: RssRecords;
  readonly references: References;
  readonly rules: RuleStore;
  readonly ageing: Ageing;
  readonly shared: SharedActions;
  readonly templates: Templates;
  readonly queues: QueueServer;

  constructor(commons: Commons, emit: Emit, answer: (request: Request) => Answer) {
    const { workshop, forms, counters, oldCounters, rss, datapath } = commons;
    const references = new References(workshop.arena);
    [this.workshop, this.forms, this.counters, this.rss, this.references] = [
      workshop,
      forms,
      counters,
      rss,
      references,
    ];
    this.ageing = new Ageing(
      workshop,
      () => datapath.clock(),
      (aged) => this.isInForce && emit({ type: 'aged', aged }),
    );
    this.rules = new RuleStore(workshop, forms, references);
    this.shared = new SharedActions(workshop, references);
    this.templates = new Templates(workshop, forms.parts, this.rules);
    this.queues = new QueueServer(workshop.heap, forms, this.rules, this.templates, answer);

    for (const kind of ['counter', 'tally'] as const)
      references.provide(kind, { acquire: () => counters.allocate(), release: (old) => oldCounters.retire(old) });
    references.provide('rss', rss);
    references.provide('quota', stateBlocks(workshop, Quota.SIZE));
    references.provide('connection', stateBlocks(workshop, Connection.SIZE));
    references.provide('timer', this.ageing);
    references.provide('shared', this.shared);
    references.provide('table', this.templates);
  }

  get isInForce(): boolean {
    return this.workshop.arena.get32(ROOT, Root.rulebook) === this.rules.groups.book;
  }

  /** Each worker's next burst goes by it. */
  putInForce(): void {
    this.workshop.arena.publish(ROOT, Root.rulebook, this.rules.groups.book);
  }

  /** Serves the flow queues, and returns whether they had anything. */
  serve(): boolean {
    this.ageing.wake();
    return this.queues.serve();
  }
}
