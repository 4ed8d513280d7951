import type { LooseActions } from '../../control/rules/port-calls.js';
import type { ActionDefinition } from '../../flow/actions/definition.js';
import type { Action } from '../../flow/actions/index.js';
import { type RssOptions, type RssState, settleRss } from '../../flow/actions/rss.js';
import { ActionPlan } from '../../flow/plan/action-plan.js';
import { actionSignature, implicitAction } from '../../flow/plan/arguments.js';
import { actionsOnly } from '../../flow/rule.js';
import type { Client } from '../client.js';

const ISOLATE: ActionDefinition = {
  name: 'isolate',
  about: '',
  parameters: {},
  plan: (p) => p.fate({ do: 'drop', reason: 'isolated' }),
};

/** What a port does with the packets that no rule gives a queue. By default they go to queue 0. */
export class Steering {
  /** @internal */
  constructor(private readonly client: Client) {}

  /** They go to the port's `kernel` device, or without one are dropped as `isolated`. This comes before RSS. */
  isolate(port: number, isolated: boolean): void {
    const action: Action =
      this.client.scope(port).kernelPort() === undefined ? implicitAction(ISOLATE) : { action: 'send_to_kernel' };
    this.client.ask('setFallback', port, { isolation: isolated ? this.lower(port, action) : undefined });
  }

  /** They are spread as by an `rss` action, or with `undefined` not. */
  setRss(port: number, options: RssOptions | undefined): void {
    const rss = options && { ...this.lower(port, { ...options, action: 'rss' }), state: settleRss(options) };
    this.client.ask('setFallback', port, { rss });
  }

  describe(port: number): { isolated: boolean; rss?: RssState } {
    return this.client.ask('describeFallback', port);
  }

  private lower(port: number, action: Action): LooseActions {
    const scope = this.client.scope(port);
    this.client.tidy();
    actionSignature([action], scope);
    const plan = new ActionPlan([action], 'ingress', scope);
    return { shape: actionsOnly(plan), data: plan.data([action], scope) };
  }
}
