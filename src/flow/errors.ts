/** rte_flow_error_type, in its order. */
const FLOW_ERROR_TYPES = [
  'none',
  'unspecified',
  'handle',
  'attr_group',
  'attr_priority',
  'attr_ingress',
  'attr_egress',
  'attr_transfer',
  'attr',
  'item_num',
  'item_spec',
  'item_last',
  'item_mask',
  'item',
  'action_num',
  'action_conf',
  'action',
  'state',
] as const;

export type FlowErrorType = (typeof FLOW_ERROR_TYPES)[number];

/** What is to blame: a place in the pattern or in the actions, and the field there or the attribute. */
export interface Culprit {
  item?: number;
  action?: number;
  field?: string;
}

/** A rule or another object that was refused. Nothing has changed. */
export class FlowError extends Error {
  override readonly name = 'FlowError';
  /** The index of the offending item in the pattern. */
  readonly item?: number;
  /** The index of the offending action. */
  readonly action?: number;
  readonly field?: string;

  constructor(
    readonly type: FlowErrorType,
    message: string,
    culprit: Culprit = {},
  ) {
    super(message);
    this.item = culprit.item;
    this.action = culprit.action;
    this.field = culprit.field;
  }
}
