/** What `flow configure` sets for each port, and which thread has which of its flow queues. */
import { FlowError } from '../../flow/errors.js';
import type { CounterPool } from '../../memory/counter-pool.js';
import type { Heap } from '../../memory/heap.js';
import type { QueueServer } from './queue-server.js';

export const MAX_FLOW_QUEUES = 256;
export const MAX_QUEUE_SIZE = 65536;
const BYTES_PER_OPERATION = 256;
const SMALLEST_RING = 2 ** 18;
/** The most that a timer, a meter, a quota or a connection takes. */
const BYTES_PER_OBJECT = 128;

export interface FlowConfiguration {
  /** Flow queues: one for each thread that is to change rules. */
  queues: number;
  /** The operations that a queue holds until they are pulled. */
  queueSize: number;
  /** Counters to make ahead of time. More are made as rules need them. */
  counters?: number;
  /** Timers, meters, quotas and connections that the memory must have room for. */
  objects?: number;
  /** Each queue learns only of the aged rules that it created. */
  strictQueues?: boolean;
  /** The only other port whose indirect actions this one may use. */
  hostPort?: number;
}

export interface FlowInfo {
  maxQueues: number;
  maxQueueSize: number;
  /** How many more counters, timers or meters the shared memory has room for. */
  maxObjects: number;
}

export function queueSettingCalls(heap: Heap, server: QueueServer, counters: CounterPool) {
  const configurations: (FlowConfiguration | undefined)[] = [];
  /** By record. */
  const taken = new Map<number, { port: number; number: number }>();
  const maxObjects = (): number => Math.floor((heap.arena.size - heap.used) / BYTES_PER_OBJECT);

  return {
    flowInfo: (_port: number): FlowInfo => ({
      maxQueues: MAX_FLOW_QUEUES,
      maxQueueSize: MAX_QUEUE_SIZE,
      maxObjects: maxObjects(),
    }),
    configuration: (port: number): FlowConfiguration | undefined => configurations[port],

    configure(port: number, configuration: FlowConfiguration): void {
      const { counters: wanted = 0, objects = 0 } = configuration;
      if ([...taken.values()].some((queue) => queue.port === port))
        throw new FlowError('state', `port ${port} has flow queues that are in use`);
      if (wanted + objects > maxObjects())
        throw new FlowError('attr', `the shared memory has room for ${maxObjects()} counters and other objects`);
      counters.reserve(wanted);
      configurations[port] = configuration;
    },

    forgetConfiguration(port: number): void {
      configurations[port] = undefined;
    },
    openOwnQueue: (): { record: number; bytes: number } => ({
      record: server.open(SMALLEST_RING),
      bytes: SMALLEST_RING,
    }),

    openQueue(port: number, number: number): { record: number; bytes: number; size: number } {
      const { queues = 0, queueSize: size = 0 } = configurations[port] ?? {};
      if (!(Number.isInteger(number) && number >= 0 && number < queues)) {
        const has = queues > 0 ? `has ${queues}` : 'has none until it is configured';
        throw new FlowError('handle', `there is no flow queue ${number}: port ${port} ${has}`);
      }
      if ([...taken.values()].some((queue) => queue.port === port && queue.number === number)) {
        throw new FlowError('state', `flow queue ${number} of port ${port} belongs to another thread`);
      }
      const bytes = Math.max(SMALLEST_RING, 2 ** Math.ceil(Math.log2(size * BYTES_PER_OPERATION)));
      const record = server.open(bytes, number);
      taken.set(record, { port, number });
      return { record, bytes, size };
    },

    closeQueue(record: number): void {
      taken.delete(record);
      server.close(record);
    },

    takeFailure: (operation: number) => server.takeFailure(operation),
  };
}
