import type { Meter, MeterCounts, MeterSettings } from '../../control/qos/meters.js';
import type { Action } from '../../flow/actions/index.js';
import { checkChoice, checkKeys, checkNumber } from '../../flow/attributes.js';
import { FlowError } from '../../flow/errors.js';
import { ActionPlan } from '../../flow/plan/action-plan.js';
import { actionSignature } from '../../flow/plan/arguments.js';
import { COLORS, type ColorName } from '../../memory/packet.js';
import { checkProfile, MAX_BURST, MAX_RATE, type MeterProfile } from '../../qos/meter-profile.js';
import { COLOR_SOURCES } from '../../qos/meter-records.js';
import type { Client } from '../client.js';

/** A policy is compiled into each rule that uses it, with all those that it chains. */
const MAX_POLICY_METERS = 40;

export type MeterPolicy = Partial<Record<ColorName, readonly Action[]>>;
export type MeterOptions = Pick<Meter, 'profile' | 'policy'> & Partial<Meter>;

const SETTINGS = ['profile', 'enabled', 'statsMask', 'tables', 'sources'];
const DEFAULTS = {
  enabled: true,
  statsMask: 0xff,
  tables: {},
  sources: {},
  shared: false,
  defaultColor: 'green',
  usePreviousColor: false,
} as const;

export const withoutUndefined = <T extends object>(options: T): T =>
  Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as T;

function checkSettings({ profile, statsMask, tables = {}, sources = {} }: Partial<MeterSettings>): void {
  checkNumber('profile', profile);
  checkNumber('statsMask', statsMask, 0, 0xffff);
  checkKeys(tables, COLOR_SOURCES, 'the tables');
  checkKeys(sources, COLOR_SOURCES, 'the sources');
  for (const [source, priority] of Object.entries(sources)) checkNumber(source, priority);
  for (const [source, colors] of Object.entries(tables)) {
    const size = source.endsWith('ip') ? 64 : 16;
    if (colors && colors.length !== size)
      throw new FlowError('attr', `the ${source} table has ${size} colours, not ${colors.length}`);
    for (const color of colors ?? []) checkChoice('a colour', color, COLORS);
  }
}

const CAPABILITIES = {
  n_max: 2 ** 32 - 1,
  n_shared_max: 2 ** 32 - 1,
  identical: 1,
  shared_identical: 1,
  shared_n_flows_per_mtr_max: 2 ** 32 - 1,
  chaining_n_mtrs_per_flow_max: MAX_POLICY_METERS,
  chaining_use_prev_mtr_color_supported: 1,
  chaining_use_prev_mtr_color_enforced: 0,
  meter_rate_max: MAX_RATE,
  meter_burst_max: MAX_BURST,
  ...Object.fromEntries(
    ['srtcm_rfc2697', 'trtcm_rfc2698', 'trtcm_rfc4115'].flatMap((name) => [
      [`meter_${name}_n_max`, 2 ** 32 - 1],
      ...[`color_aware_${name}`, `${name}_byte_mode`, `${name}_packet_mode`].map((feature) => [
        `${feature}_supported`,
        1,
      ]),
    ]),
  ),
  stats_mask: 0xff,
  input_color_proto_mask: 0xf,
  separate_input_color_table_per_port: 1,
};

/** rte_mtr. Profiles, policies and meters belong to a port, and cannot go while they are in use. */
export class Meters {
  /** @internal */
  constructor(private readonly client: Client) {}

  /** With the names of rte_mtr_capabilities. */
  capabilities(port: number): Record<string, number> {
    this.client.scope(port);
    return { ...CAPABILITIES };
  }

  addProfile(port: number, id: number, profile: MeterProfile): void {
    checkNumber('id', id);
    checkProfile(profile);
    this.client.ask('addMeterProfile', port, id, profile);
  }

  removeProfile(port: number, id: number): void {
    this.client.ask('removeMeterProfile', port, id);
  }

  /** A colour that is left out has no actions: red is not dropped by itself. */
  addPolicy(port: number, id: number, policy: MeterPolicy): void {
    checkNumber('id', id);
    checkKeys(policy, COLORS, 'a meter policy');
    const [scope, lists] = [this.client.scope(port), COLORS.map((color) => policy[color] ?? [])];
    const signatures = lists.map((actions, n) => {
      try {
        const signature = actionSignature(actions, scope);
        if (new ActionPlan(actions, 'ingress', scope).passthru)
          throw new FlowError('action', 'a policy cannot have passthru');
        return signature;
      } catch (error) {
        throw error instanceof FlowError ? new FlowError(error.type, `for ${COLORS[n]}: ${error.message}`) : error;
      }
    });
    const signature = `{${signatures.join('|')}}`;
    if (signature.split('{').length - 1 > MAX_POLICY_METERS)
      throw new FlowError(
        'action_num',
        `the policy leads to more than ${MAX_POLICY_METERS} meters, counting each way through the chain`,
      );
    this.client.ask('addMeterPolicy', port, id, { lists, signature });
  }

  removePolicy(port: number, id: number): void {
    this.client.ask('removeMeterPolicy', port, id);
  }

  /** By default it is enabled, unshared and colour-blind, and keeps all statistics. Its buckets start full. */
  create(port: number, id: number, options: MeterOptions): void {
    checkNumber('id', id);
    checkKeys(options, ['profile', 'policy', ...Object.keys(DEFAULTS)], 'a meter');
    checkSettings(options);
    checkChoice('defaultColor', options.defaultColor, COLORS);
    this.client.ask('createMeter', port, id, { ...DEFAULTS, ...withoutUndefined(options) });
  }

  /** Tables and sources that are not named stay. A new profile takes over the tokens that fit its buckets. */
  update(port: number, id: number, change: Partial<MeterSettings>): void {
    checkKeys(change, SETTINGS, "a meter's update");
    checkSettings(change);
    this.client.ask('updateMeter', port, id, withoutUndefined(change));
  }

  describe(port: number, id: number): Meter {
    return this.client.ask('readMeter', port, id);
  }

  /** It counts while its `statsMask` is not 0. */
  counts(port: number, id: number, clear = false): MeterCounts {
    return this.client.ask('meterCounts', port, id, clear);
  }

  destroy(port: number, id: number): void {
    this.client.ask('destroyMeter', port, id);
  }
}
