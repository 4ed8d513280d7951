import { availableParallelism, cpus, release } from 'node:os';
import { median } from './measure.js';
import type { Workload } from './workload.js';

interface Figures {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

export interface Result extends Pick<Workload, 'name' | 'title' | 'unit' | 'peer' | 'target'> {
  readonly ours: Figures;
  readonly theirs?: Figures;
  readonly ratio?: number;
  readonly met?: boolean;
}

const figures = (samples: number[]): Figures => ({
  median: median(samples),
  min: Math.min(...samples),
  max: Math.max(...samples),
});

export const threeDigits = (value: number): string => String(Number(value.toPrecision(3)));

export function describeMachine(): string {
  return `${availableParallelism()} cores of ${cpus()[0].model}, Linux ${release().split('-')[0]}, Node ${process.versions.node}`;
}

export function resultOf({ name, title, unit, peer, target }: Workload, ours: number[], theirs: number[]): Result {
  const ratio = theirs.length > 0 ? median(ours) / median(theirs) : undefined;
  const judged = ratio ?? median(ours);
  const met = target && ('atLeast' in target ? judged >= target.atLeast : judged <= target.atMost);
  return {
    name,
    title,
    unit,
    peer,
    target,
    ours: figures(ours),
    theirs: theirs.length > 0 ? figures(theirs) : undefined,
    ratio,
    met,
  };
}

export function formatResult({ title, unit, peer, target, ours, theirs, ratio, met }: Result): string {
  const show = ({ median, min, max }: Figures): string =>
    `${threeDigits(median)} ${unit} (${threeDigits(min)} to ${threeDigits(max)})`;
  const bound = target && ('atLeast' in target ? `at least ${target.atLeast}` : `at most ${target.atMost}`);
  const parts = [
    `Weir ${show(ours)}`,
    theirs && `${peer} ${show(theirs)}`,
    ratio !== undefined && `ratio ${threeDigits(ratio)}`,
    bound && `target ${bound}: ${met ? 'met' : 'MISSED'}`,
  ];
  return `${title}\n  ${parts.filter(Boolean).join(', ')}`;
}
