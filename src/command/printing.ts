/** The commands that make the things which are plain settings: the other way through the grammar of each. */

import type { PortInventory } from '../control/inventory.js';
import type { Meter } from '../control/meters.js';
import type { TrafficInventory } from '../control/port-traffic.js';
import { directionsOf } from '../flow/attributes.js';
import { COLORS } from '../memory/packet.js';
import { PROFILE_FIELDS } from '../qos/meter-profile.js';
import { COLOR_SOURCES } from '../qos/meter-records.js';
import { MARKINGS } from '../qos/scheduler-records.js';
import { CONGESTION_MODES, levelOf, type Tree, type TreeNode } from '../qos/tree.js';

const [NONE, ALL_STATISTICS] = [-1, 2 ** 32 - 1];
const words = (...all: unknown[]): string =>
  all
    .flat()
    .filter((word) => word !== false && word !== undefined)
    .join(' ');
const yesOrNo = (value: unknown): string => (value ? 'yes' : 'no');
const byId = <T>(entries: readonly [number, T][]): [number, T][] => entries.toSorted(([a], [b]) => a - b);

export function settingLines(
  port: number,
  { configuration: flow, tunnels, isolated, rss, profiles }: PortInventory,
): string[] {
  const optional = (keyword: string, value?: number): string | undefined => (value ? `${keyword} ${value}` : undefined);
  return [
    ...(flow
      ? [
          words(
            `flow configure ${port} queues_number ${flow.queues} queues_size ${flow.queueSize}`,
            optional('counters_number', flow.counters),
            optional('aging_counters_number', flow.objects),
            flow.strictQueues && 'flags 1',
            flow.hostPort !== undefined && `host_port ${flow.hostPort}`,
          ),
        ]
      : []),
    ...(isolated ? [`flow isolate ${port} 1`] : []),
    ...(rss?.types.map((type) => `port config ${port} rss-hash-key ${type} ${rss.key}`) ?? []),
    ...(rss ? [`port config ${port} rss-hash-algo ${rss.func}`] : []),
    ...tunnels
      .toSorted((a, b) => a.id - b.id)
      .map(({ id, type }) => `flow tunnel create ${port} type ${type} id ${id}`),
    ...profiles
      .toSorted((a, b) => a.id - b.id)
      .map(({ id, profile }) =>
        words(
          `add port meter profile ${profile.algorithm} ${port} ${id}`,
          PROFILE_FIELDS[profile.algorithm].map((field) => profile[field as 'cir']),
          Number(Boolean(profile.packetMode)),
        ),
      ),
  ];
}

export function meterLines(port: number, id: number, meter: Meter): string[] {
  const { profile, policy, enabled, statsMask, shared, defaultColor, usePreviousColor, tables, sources } = meter;
  return [
    words(`create port meter ${port} ${id} ${profile} ${policy} ${yesOrNo(enabled)} 0x${statsMask.toString(16)}`, [
      Number(shared),
      defaultColor[0],
      Number(usePreviousColor),
    ]),
    ...COLOR_SOURCES.flatMap((source) => {
      const colors = tables[source]?.map((color) => color[0]);
      return colors
        ? words(`set port meter ${source.endsWith('ip') ? 'dscp' : 'vlan'} table ${port} ${id} ${source}`, colors)
        : [];
    }),
    ...COLOR_SOURCES.flatMap((source) =>
      source in sources ? `set port meter proto ${port} ${id} ${source} ${sources[source]}` : [],
    ),
  ];
}

export function tableLines(port: number, { options, resizing }: PortInventory['tables'][0]): string[] {
  const { id, group = 0, priority = 0, capacity, origin, insertion, hash } = options;
  return [
    words(
      `flow template_table ${port} create table_id ${id} group ${group} priority ${priority}`,
      directionsOf(options),
      origin && (origin === 'wire' ? 'wire_orig' : 'vport_orig'),
      options.resizable && 'resizable',
      insertion && `insertion_type ${insertion}`,
      hash && `hash_func ${hash}`,
      `rules_number ${capacity}`,
      options.patternTemplates.map((each) => `pattern_template ${each}`),
      options.actionTemplates.map((each) => `actions_template ${each}`),
    ),
    ...(resizing
      ? [`flow template_table ${port} resize table_resize_id ${id} table_resize_rules_num ${capacity}`]
      : []),
  ];
}

/** In the tree's own order, except that a parent comes before its children. */
function topDown(tree: Tree): number[] {
  const ordered = new Set<number>();
  const visit = (id?: number): void => {
    if (id === undefined || ordered.has(id)) return;
    visit(tree.get(id)?.parent);
    ordered.add(id);
  };
  for (const id of tree.keys()) visit(id);
  return [...ordered];
}

function nodeLines(port: number, tree: Tree, queues: number): string[] {
  return topDown(tree).flatMap((id) => {
    const node = tree.get(id) as TreeNode;
    const { parent = NONE, priority = 0, weight = 1, shaper, statsMask = ALL_STATISTICS, sharedShapers = [] } = node;
    const own =
      id < queues
        ? [CONGESTION_MODES.indexOf(node.congestion ?? 'tail_drop'), node.wred ?? NONE]
        : (node.priorities ?? 1);
    return [
      words(
        `add port tm ${id < queues ? 'leaf' : 'nonleaf'} node`,
        node.packetMode && 'pktmode',
        [port, id, parent, priority, weight, levelOf(tree, node), shaper ?? NONE],
        own,
        [`0x${statsMask.toString(16)}`, sharedShapers.length, ...sharedShapers],
      ),
      ...(node.depth === undefined ? [] : [`set port tm node depth ${port} ${id} ${node.depth}`]),
      ...(node.suspended ? [`suspend port tm node ${port} ${id}`] : []),
    ];
  });
}

export function trafficLines(
  port: number,
  { objects, running, draft, marks }: TrafficInventory,
  queues: number,
): string[] {
  const [committed, drafted] = [running, draft].map((tree) => nodeLines(port, tree, queues));
  const redrafting = [
    ...topDown(running)
      .reverse()
      .map((id) => `del port tm node ${port} ${id}`),
    ...drafted,
  ];
  return [
    ...byId(objects['shaper profile']).map(([id, profile]) => {
      const { committedRate = 0, committedSize = 0, peakRate, peakSize = 0, lengthAdjust = 0, packetMode } = profile;
      const numbers = [committedRate, committedSize, peakRate, peakSize, lengthAdjust, Number(Boolean(packetMode))];
      return words(`add port tm node shaper profile ${port} ${id}`, numbers);
    }),
    ...byId(objects['WRED profile']).map(([id, profile]) =>
      words(
        `add port tm node wred profile ${port} ${id}`,
        COLORS.flatMap((color) => [
          color[0],
          profile[color].min,
          profile[color].max,
          profile[color].maxpInv,
          profile[color].wqLog2,
        ]),
      ),
    ),
    ...byId(objects['shared shaper']).map(
      ([id, { profile }]) => `add port tm node shared shaper ${port} ${id} ${profile}`,
    ),
    ...committed,
    ...(running.size > 0 ? [`port tm hierarchy commit ${port} no`] : []),
    ...(`${drafted}` === `${committed}` ? [] : redrafting),
    ...MARKINGS.flatMap((marking, n) => {
      const bits = COLORS.map((_, color) => (marks >> (n * COLORS.length + color)) & 1);
      return bits.includes(1) ? words(`set port tm mark ${marking} ${port}`, bits) : [];
    }),
  ];
}
