import { FlowError, type FlowErrorType } from './errors.js';
import type { Direction } from './shape/place.js';
import { suggest } from './suggest.js';

export interface Directions {
  ingress?: boolean;
  egress?: boolean;
  transfer?: boolean;
}

export interface Attributes extends Directions {
  /** Only group 0 is entered without a jump. */
  group?: number;
  /** 0 is the highest. At equal priority the older rule wins. */
  priority?: number;
}

export const DIRECTIONS = ['transfer', 'ingress', 'egress'] as const;
export const ATTRIBUTES = ['group', 'priority', ...DIRECTIONS];

export const directionsOf = (given: Directions): Direction[] => DIRECTIONS.filter((direction) => given[direction]);

export function directionOf({ ingress, egress, transfer }: Directions): Direction {
  if (egress && (ingress || transfer)) {
    const message = `a rule cannot be both egress and ${ingress ? 'ingress' : 'transfer'}; write one rule for each`;
    throw new FlowError('attr_egress', message, { field: 'egress' });
  }
  if (transfer) return 'transfer';
  if (ingress || egress) return ingress ? 'ingress' : 'egress';
  throw new FlowError('attr', 'a rule needs a direction: ingress, egress or transfer');
}

/** Refuses an option that would otherwise be ignored. */
export function checkKeys(given: object, known: readonly string[], what: string): void {
  for (const field in given) {
    if (!known.includes(field))
      throw new FlowError('attr', `${what} has no "${field}"${suggest(field, known)}`, { field });
  }
}

export function checkNumber(
  field: string,
  value: unknown,
  min = 0,
  max = 2 ** 32 - 1,
  type: FlowErrorType = 'attr',
): void {
  if (value === undefined || (Number.isInteger(value) && (value as number) >= min && (value as number) <= max)) return;
  throw new FlowError(type, `${field} takes a number from ${min} to ${max}, not ${value}`, { field });
}

export function checkChoice(field: string, value: unknown, choices: readonly string[]): void {
  if (value === undefined || choices.includes(value as string)) return;
  throw new FlowError('attr', `${field} is one of ${choices.join(', ')}, not ${value}`, { field });
}

export function checkAttributes({ group, priority }: Attributes): void {
  checkNumber('group', group, 0, 2 ** 32 - 1, 'attr_group');
  checkNumber('priority', priority, 0, 2 ** 32 - 1, 'attr_priority');
}
