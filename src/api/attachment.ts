import type { MessagePort } from 'node:worker_threads';
import type { Limits } from '../flow/scope.js';
import { Arena } from '../memory/arena.js';
import { Client } from './client.js';
import { Connection } from './connection.js';
import { Flows } from './flow/flows.js';
import { IndirectActions } from './flow/indirect-actions.js';
import { Templates } from './flow/templates.js';

/** What `Forwarder.share` gives. Send it to one worker thread, with `port` in the transfer list. */
export interface SharedForwarder {
  readonly port: MessagePort;
  /** @internal */
  readonly memory: WebAssembly.Memory;
  /** @internal */
  readonly limits: Limits;
}

/** Another thread's access to a forwarder's rules. */
export interface Attachment {
  readonly flow: Flows;
  readonly templates: Templates;
  readonly indirect: IndirectActions;
  /** Finishes what is in this thread's flow queues, and frees them for others. */
  detach(): void;
}

export function attach(shared: SharedForwarder): Attachment {
  const { port, memory, limits } = shared;
  const connection = new Connection(new Arena(memory), port);
  const client = new Client(connection, limits);
  const flow = new Flows(client);
  const detach = (): void => {
    flow.close();
    connection.hangUp('detach');
  };
  return { flow, templates: new Templates(client), indirect: new IndirectActions(client), detach };
}
