/** Makes every kind of object at random, through the library alone. What is refused changes nothing. */
import { FlowError } from '../../src/index.js';
import { prepare, randomActions, randomRule, randomUpdate } from './random-rules.js';

export const PORTS = 3;
const COLORS = ['green', 'yellow', 'red'];

const directionOf = ({ ingress, egress, transfer }) => ({ ingress, egress, transfer });
const without = (names, actions) => actions.filter(({ action }) => !names.includes(action));
const someFields = (r, object) =>
  Object.fromEntries(Object.entries(object).filter(([name]) => name === 'action' || r.chance(0.5)));

function attempt(make) {
  try {
    make();
  } catch (error) {
    if (!(error instanceof FlowError)) throw error;
  }
}

/** The rule's own pattern serves as its template's masks, and some of its arguments are the constants. */
function addTable(r, { flow, templates }, port, rule) {
  const { pattern, actions, group, priority } = rule;
  const patternTemplates = [0, templates.createPattern(port, { pattern, relaxed: r.chance(0.2) })];
  const actionTemplates = [0, templates.createActions(port, { actions: actions.map((each) => someFields(r, each)) })];
  const insertion = r.pick(['pattern', 'pattern', 'index_with_pattern']);
  const options = { ...directionOf(rule), group, priority, insertion, resizable: true, capacity: 2 };
  const [table, queue] = [
    templates.createTable(port, { ...options, patternTemplates, actionTemplates }),
    flow.queue(port, 0),
  ];
  const index = insertion === 'pattern' ? undefined : r.below(2);
  const id = queue.create(table, { patternTemplate: 1, actionTemplate: 1, pattern, actions, index });
  if (r.chance(0.15)) queue.update(table, id, { actions: [{ action: 'mark', id: 7 }] });
  queue.pull(queue.length);
  if (r.chance(0.2)) templates.resize(port, table, 4);
  if (r.chance(0.2)) flow.update(port, id, without(['passthru'], randomActions(r, rule, PORTS, true)));
}

function addMeter(r, { meters }, port, rule) {
  const [id, colors] = [1 + r.below(3), (count) => r.times(count, () => r.pick(COLORS))];
  meters.addProfile(port, id, {
    ...r.pick([
      { algorithm: 'trtcm_rfc2698', pir: 1, pbs: r.below(9) },
      { algorithm: 'trtcm_rfc4115', eir: 0, ebs: r.below(9) },
    ]),
    ...{ cir: 0, cbs: r.below(9), packetMode: r.chance(0.8) },
  });
  meters.addPolicy(port, id, { [r.pick(COLORS)]: without(['passthru', 'count'], rule.actions) });
  meters.create(port, id, {
    ...{ profile: id, policy: id, shared: true, enabled: r.chance(0.8), defaultColor: r.pick(COLORS) },
    ...{ usePreviousColor: r.chance(0.5), statsMask: r.below(256) },
    tables: r.pick([{}, { inner_ip: colors(64), outer_vlan: colors(16) }]),
    sources: r.pick([{}, { outer_vlan: 1, inner_ip: 0 }]),
  });
}

function addTree(r, { traffic }, port) {
  const curve = () => ({ min: 1 + r.below(3), max: 1000 + r.below(9), maxpInv: 1, wqLog2: 1 });
  traffic.addShaperProfile(port, 1, { peakRate: 10 ** (4 + r.below(4)), peakSize: 2000, lengthAdjust: r.below(9) - 4 });
  traffic.addWredProfile(port, 1, { green: curve(), yellow: curve(), red: curve(), packetMode: r.chance(0.5) });
  traffic.setSharedShaper(port, 2, 1);
  traffic.setSharedWred(port, 3, 1);
  traffic.addNodes(port, [
    [100, { shaper: r.pick([1, null]), packetMode: r.chance(0.3) }],
    ...r.times(4, (leaf) => [
      leaf,
      {
        ...{ parent: 100, priority: r.below(2), weight: 1 + r.below(4), depth: r.pick([undefined, 20]) },
        ...r.pick([{}, { sharedShapers: [2] }, { congestion: 'head_drop' }, { congestion: 'wred', sharedWred: [3] }]),
      },
    ]),
  ]);
  traffic.commit(port);
  traffic.setMarking(port, 'ip_dscp', [r.pick(COLORS)]);
}

export function configureAtRandom(r, weir, packets, steps) {
  const { flow, indirect, steering, tunnels } = weir;
  const anyRule = (port) => r.pick(flow.list(port)).id;
  const kinds = [
    ...r.times(12, () => (port, rule) => flow.create(port, rule)),
    ...r.times(5, () => (port, rule) => addTable(r, weir, port, rule)),
    (port, rule) => flow.create(port, { ...rule, userId: BigInt(r.below(2 ** 32)) << 32n }),
    (port, rule) =>
      flow.create(port, {
        ...rule,
        [r.pick(['tunnelSet', 'tunnelMatch'])]: tunnels.create(port, r.pick(['vxlan', 'geneve'])),
      }),
    (port, rule) => flow.create(port, { ...rule, actions: [{ action: 'meter', mtr_id: 1 + r.below(3) }] }),
    (port, rule) => flow.create(port, { ...rule, actions: [{ action: 'meter_mark', mtr_profile: 0, mtr_policy: 0 }] }),
    (port, rule) => flow.create(port, { ...rule, actions: [{ action: 'indirect_list', handle: 5, conf: r.below(5) }] }),
    (port, rule) => flow.update(port, anyRule(port), rule.actions),
    (port) => flow.destroy(port, anyRule(port)),
    (port, rule) =>
      flow.setMissActions(port, { ...directionOf(rule), group: r.below(3) }, without(['count'], rule.actions)),
    (port, rule) => indirect.create(port, { ...directionOf(rule), actions: rule.actions }),
    (port) => indirect.update(port, ...randomUpdate(r)),
    (port) => indirect.update(port, 3, [{ action: 'conntrack_update', context: { is_orig: r.below(2) }, dir: 1 }]),
    (port, rule) => addMeter(r, weir, port, rule),
    (port) => r.chance(0.3) && addTree(r, weir, port),
    (port) => steering.isolate(port, r.chance(0.2)),
    (port) =>
      steering.setRss(
        port,
        someFields(r, { level: r.below(3), types: ['ip', 'udp'], queues: [3, 1], key: Buffer.from(r.bytes(40)) }),
      ),
    (port) => weir.setPortStopped(port, r.chance(0.05)),
  ];
  for (let port = 0; port < PORTS; port++) prepare(weir, port);
  for (let n = 0; n < steps; n++)
    attempt(() => r.pick(kinds)(r.below(PORTS), randomRule(r, r.pick(packets), PORTS, true)));
}
