import { Connection, Quota } from '../../memory/action-state.js';
import type { CounterPool } from '../../memory/counter-pool.js';
import { ROOT, Root } from '../../memory/root.js';
import { type RssRecords, stateBlocks } from '../actions/action-state.js';
import { Ageing } from '../actions/ageing.js';
import { IndirectActionStore } from '../actions/indirect-actions.js';
import { References } from '../actions/references.js';
import type { Answer, Emit, Request } from '../events.js';
import type { MemoryManager } from '../memory-manager.js';
import { QueueServer } from '../queues/queue-server.js';
import type { Services } from '../services.js';
import type { RuleShapes } from './rule-shapes.js';
import { RuleStore } from './rule-store.js';
import { Templates } from './templates.js';

/** The control thread's side of rte_flow: one configuration's rules, and what they use. */
export class FlowEngine {
  readonly memory: MemoryManager;
  readonly shapes: RuleShapes;
  readonly counters: CounterPool;
  readonly rss: RssRecords;
  readonly references: References;
  readonly rules: RuleStore;
  readonly ageing: Ageing;
  readonly shared: IndirectActionStore;
  readonly templates: Templates;
  readonly queues: QueueServer;

  constructor(services: Services, emit: Emit, answer: (request: Request) => Answer) {
    const { memory, shapes, counters, oldCounters, rss, datapath } = services;
    const references = new References(memory.arena);
    [this.memory, this.shapes, this.counters, this.rss, this.references] = [memory, shapes, counters, rss, references];
    this.ageing = new Ageing(
      memory,
      () => datapath.clock(),
      (aged) => this.isInForce && emit({ type: 'aged', aged }),
    );
    this.rules = new RuleStore(memory, shapes, references);
    this.shared = new IndirectActionStore(memory, references);
    this.templates = new Templates(memory, shapes.parts, this.rules);
    this.queues = new QueueServer(memory.heap, shapes, this.rules, this.templates, answer);

    for (const kind of ['counter', 'tally'] as const)
      references.provide(kind, { acquire: () => counters.allocate(), release: (old) => oldCounters.retire(old) });
    references.provide('rss', rss);
    references.provide('quota', stateBlocks(memory, Quota.SIZE));
    references.provide('connection', stateBlocks(memory, Connection.SIZE));
    references.provide('timer', this.ageing);
    references.provide('shared', this.shared);
    references.provide('table', this.templates);
  }

  get isInForce(): boolean {
    return this.memory.arena.get32(ROOT, Root.ruleset) === this.rules.groups.ruleset;
  }

  /** Each worker's next burst goes by it. */
  putInForce(): void {
    this.memory.arena.publish(ROOT, Root.ruleset, this.rules.groups.ruleset);
  }

  /** Serves the flow queues, and returns whether they had anything. */
  serve(): boolean {
    this.ageing.wake();
    return this.queues.serve();
  }
}
