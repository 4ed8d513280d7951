import {
  ATTRIBUTES,
  checkAttributes,
  checkChoice,
  checkKeys,
  checkNumber,
  DIRECTIONS,
  directionOf,
} from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import type { Item } from '../../flow/items/index.js';
import { ActionTemplatePlan } from '../../flow/plan/action-template.js';
import { PatternTemplatePlan } from '../../flow/plan/pattern-template.js';
import {
  type ActionTemplate,
  INSERTIONS,
  MAX_TABLE_CAPACITY,
  MAX_TEMPLATES_IN_TABLE,
  type PatternTemplate,
  TABLE_HASHES,
  type TableOptions,
} from '../../flow/templates.js';
import type { Client } from '../client.js';
import { TablePlan } from './table-plan.js';

const TABLE_KEYS = [
  ...ATTRIBUTES,
  'id',
  'capacity',
  'patternTemplates',
  'actionTemplates',
  'insertion',
  'hash',
  'resizable',
  'origin',
];

function checkTable(options: TableOptions): void {
  checkKeys(options, TABLE_KEYS, 'a table');
  checkAttributes(options);
  checkNumber('id', options.id);
  checkNumber('the number of rules', options.capacity ?? 0, 1, MAX_TABLE_CAPACITY);
  checkNumber('the number of pattern templates', options.patternTemplates?.length ?? 0, 1, MAX_TEMPLATES_IN_TABLE);
  checkNumber('the number of actions templates', options.actionTemplates?.length ?? 0, 1, MAX_TEMPLATES_IN_TABLE);
  checkChoice('insertion', options.insertion, INSERTIONS);
  checkChoice('hash', options.hash, TABLE_HASHES);
  checkChoice('origin', options.origin, ['wire', 'application']);
  if (directionOf(options) !== 'transfer' && options.origin)
    throw new FlowError('attr', 'only a transfer table can be narrowed to an origin');
}

/** Templates and their tables. Each `create` returns an id. Rules go into a table through a `FlowQueue`. */
export class Templates {
  /** @internal */
  constructor(private readonly client: Client) {}

  createPattern(port: number, template: PatternTemplate): number {
    checkKeys(template, [...DIRECTIONS, 'id', 'relaxed', 'pattern'], 'a pattern template');
    checkNumber('id', template.id);
    new PatternTemplatePlan(template, this.client.scope(port));
    return this.client.ask('addPatternTemplate', port, template);
  }

  createActions(port: number, template: ActionTemplate): number {
    checkKeys(template, [...DIRECTIONS, 'id', 'actions'], 'an actions template');
    checkNumber('id', template.id);
    new ActionTemplatePlan(template.actions, this.client.scope(port));
    return this.client.ask('addActionTemplate', port, template);
  }

  createTable(port: number, options: TableOptions): number {
    const { client } = this;
    checkTable(options);
    client.tidy();
    const plan = new TablePlan(client.ask('gatherTemplates', port, options), client.scope(port));
    for (const [position, template] of plan.actions.entries()) {
      // Compiling now spares the first rule the wait. An open field is given 0, which only the shape will see.
      for (const shape of template.sample ? plan.fill(position, template.sample).shapes : [])
        client.leases.shapeNumber(shape);
    }
    return client.ask(
      'addTable',
      port,
      options,
      plan.patterns.map(({ shape }) => shape),
    );
  }

  /** A template cannot be destroyed while a table uses it, nor a table while it has rules. */
  destroyPattern(port: number, id: number): void {
    this.client.ask('removePatternTemplate', port, id);
  }

  destroyActions(port: number, id: number): void {
    this.client.ask('removeActionTemplate', port, id);
  }

  destroyTable(port: number, id: number): void {
    this.client.ask('removeTable', port, id);
  }

  /** Makes a `resizable` table larger, under traffic. `completeResize` must follow before the next. */
  resize(port: number, table: number, capacity: number): void {
    checkNumber('the number of rules', capacity, 1, MAX_TABLE_CAPACITY);
    this.client.ask('resizeTable', port, table, capacity);
  }

  completeResize(port: number, table: number): void {
    this.client.ask('completeResize', port, table);
  }

  /** A table that places rules by index sends a packet with these values to the rule at this hash modulo its capacity. */
  hash(port: number, table: number, patternTemplate: number, pattern: readonly Item[]): number {
    return this.client.table(port, table).pattern(patternTemplate).hash(pattern);
  }

  /** @internal */
  unmatchedFields(port: number, table: number, patternTemplate: number, pattern: readonly Item[]): FlowError[] {
    return this.client.table(port, table).pattern(patternTemplate).unmatched(pattern);
  }
}
