import { Connection, Quota } from '../memory/action-state.js';
import type { CounterPool } from '../memory/counter-pool.js';
import { ROOT, Root } from '../memory/root.js';
import { type RssRecords, stateBlocks } from './action-state.js';
import { Ageing } from './ageing.js';
import type { Commons } from './commons.js';
import type { Answer, Emit, Request } from './events.js';
import type { Forms } from './forms.js';
import { meterCalls } from './meters.js';
import { portCalls } from './port-calls.js';
import { QueueServer } from './queue-server.js';
import { queueSettingCalls } from './queue-settings.js';
import { References } from './references.js';
import { indirectCalls, ruleCalls } from './rule-calls.js';
import { RuleStore } from './rule-store.js';
import { SharedActions } from './shared-actions.js';
import { Templates } from './templates.js';
import { trafficCalls } from './traffic-calls.js';
import type { Workshop } from './workshop.js';

/** One configuration: the control thread's side of rte_flow, rte_mtr and rte_tm, put together. */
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
  readonly calls: ReturnType<FlowEngine['createCalls']>;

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
    this.calls = this.createCalls(commons);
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

  /** Removes all that some ports have, users before what they use. No other port may use any of it. */
  clear(ports: readonly number[]): void {
    const { rules, shared, templates, calls } = this;
    for (const port of ports) rules.flush(port);
    rules.clearMisses(ports);
    for (const port of ports) {
      for (const id of shared.ofPort(port).ids) shared.destroy(port, id);
      templates.clear(port);
      calls.clearMeters(port);
      calls.clearPort(port);
      calls.clearTraffic(port);
      calls.forgetConfiguration(port);
    }
    this.workshop.catalogueChanged();
  }

  /** It must not be in force. */
  dispose(): void {
    this.clear([...this.rules.indexes.keys()]);
    for (const part of [this.queues, this.ageing, this.rules.groups]) part.dispose();
  }

  private createCalls({ schedulers, datapath, queues }: Commons) {
    return {
      ...ruleCalls(this),
      ...indirectCalls(this),
      ...portCalls(this),
      ...meterCalls(this.workshop, this.references, () => datapath.replaying),
      ...this.templates.calls(),
      ...queueSettingCalls(this.workshop.heap, this.queues, this.counters),
      ...trafficCalls(schedulers, queues, () => this.isInForce),
    };
  }
}
