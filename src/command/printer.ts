/** What each family of commands gives so that its kinds of object can be saved. */

import type { PortDescription } from '../control/running-config.js';
import { ACTIONS } from '../flow/actions/index.js';
import { isParts } from '../flow/items/definition.js';
import { ITEMS } from '../flow/items/index.js';
import type { AnyAction } from '../flow/scope.js';

export type Descriptions = PortDescription['objects'];

/** How one kind of object is saved. */
export interface Printer<
  Kind extends keyof Descriptions,
  T = Descriptions[Kind] extends Map<number, infer D> ? D : never,
> {
  /** The commands that make it. */
  print(port: number, id: number, description: T): string[];
  /** The objects that must exist before it. */
  needs?(description: T, port: number): Need[];
}

export type Need = readonly [kind: keyof Descriptions, port: number, id: number];

/** The objects that some items or actions name. An indirect action looks its tables up when it is made; others do not. */
export function needsOf(port: number, list: readonly object[], withTables = false): Need[] {
  return (list as AnyAction[]).flatMap((each) => {
    const fields = ACTIONS.get(each.action)?.parameters ?? ITEMS.get(each.item as string)?.fields ?? {};
    return Object.entries(fields).flatMap(([name, field]): Need[] => {
      const value =
        isParts(each[name]) && !Array.isArray(each[name]) ? (each[name].spec ?? each[name].mask) : each[name];
      if (value === 'flex_item') return [['flex', port, Number(each[`${name}_id`] ?? 0)]];
      if (field.holds === 'actions' && Array.isArray(value)) return needsOf(port, value, withTables);
      const isNeeded = field.refers && value !== undefined && (withTables || field.refers !== 'table');
      return isNeeded ? [[field.refers, Number(each.port ?? port), Number(value)]] : [];
    });
  });
}
