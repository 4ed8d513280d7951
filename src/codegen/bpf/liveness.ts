/** Finds which temporaries are still needed at each point, and drops the operations whose results never are. */
import type { Edge, Operation, Target } from './linear.js';

export interface LiveOperation {
  readonly operation: Operation;
  /** The temporaries that nothing after it needs, unless it branches. */
  readonly dying: readonly number[];
}

export interface Liveness {
  readonly operations: readonly LiveOperation[];
  readonly atStart: ReadonlySet<number>;
  at(target: Target): ReadonlySet<number>;
}

const HAVE_EFFECTS = new Set<Operation['op']>(['atomicAdd', 'compareExchange', 'call', 'native']);
const NOTHING: ReadonlySet<number> = new Set();

export function analyse(all: readonly Operation[]): Liveness {
  const atTargets = new Map<Target, ReadonlySet<number>>();
  const at = (target: Target): ReadonlySet<number> => atTargets.get(target) ?? NOTHING;

  function neededBy({ target, moves }: Edge): number[] {
    const needed = new Set(at(target));
    const sources = moves.filter(({ to }) => needed.delete(to)).map(({ from }) => from.base);
    return [...needed, ...sources.filter(Boolean)];
  }

  // A loop's start is met after its end, so this goes backwards until nothing grows.
  for (;;) {
    const [operations, readEarly] = [[] as LiveOperation[], new Map<Target, number>()];
    let live = new Set<number>();
    for (let n = all.length - 1; n >= 0; n--) {
      const operation = all[n];
      const { op, to, inputs } = operation;
      if (to !== undefined && !live.has(to) && !HAVE_EFFECTS.has(op)) continue;
      if (op === 'jump' || op === 'return' || op === 'giveUp') live = new Set();
      if (operation.op === 'target') atTargets.set(operation.target, new Set(live));
      if ('edge' in operation && !readEarly.has(operation.edge.target))
        readEarly.set(operation.edge.target, at(operation.edge.target).size);
      const dying = to === undefined || live.delete(to) ? [] : [to];
      for (const input of 'edge' in operation ? [...inputs, ...neededBy(operation.edge)] : inputs) {
        if (typeof input === 'bigint' || live.has(input)) continue;
        dying.push(input);
        live.add(input);
      }
      operations.push({ operation, dying });
    }
    if ([...readEarly].every(([target, size]) => at(target).size === size))
      return { operations: operations.reverse(), atStart: live, at };
  }
}
