/** The slow and obvious way to do what the compiled pipeline does: one packet at a time, against a list of rules. */
import { rssHash, tracked } from './computed.js';
import { EDITS, routeTo } from './editing.js';
import { etherType, IP } from './headers.js';
import { hasOnlyHeaders, hides, matches, stepsOf } from './matching.js';
import { INDEXED_RULES, indirectActions, SHARED_LISTS } from './random-rules.js';
import { RESTRUCTURINGS } from './restructuring.js';

const CHANGES = { ...EDITS, ...RESTRUCTURINGS };
const LEADING = [
  'jump',
  'queue',
  'rss',
  'port_id',
  'represented_port',
  'port_representor',
  'pf',
  'send_to_kernel',
  'jump_to_table_index',
];
const masked = (old, { data, mask }) => ((old & ~mask) | (data & mask)) >>> 0;

const copyOf = (bytes, { missing, type } = bytes) => Object.assign(Buffer.from(bytes), { missing, type });

export class Interpreter {
  /** Oldest first. */
  rules = [];
  drops = {};
  copies = 0;
  /** By port and id. */
  private readonly indirect;
  private identifications = 0;
  /** What the packet in hand does. */
  private effects;

  /** The kernel devices, if there are any, are the ports after these. */
  constructor(private readonly ports) {
    this.indirect = Array.from({ length: ports }, indirectActions);
  }

  add(port, id, rule) {
    this.rules.push({ group: 0, priority: 0, ...rule, port, id, hits: 0, bytes: 0 });
  }

  remove(port, id) {
    this.rules = this.rules.filter((rule) => rule.port !== port || rule.id !== id);
  }

  update(port, id, actions) {
    Object.assign(
      this.rules.find((rule) => rule.port === port && rule.id === id),
      { actions, hits: 0, bytes: 0 },
    );
  }

  updateIndirect(port, id, actions) {
    const [[old], [{ action, ...values }]] = [this.indirect[port][id], actions];
    if (action === 'quota_update') old.limit = values.limit + (values.update_op === 'add' ? old.limit : 0);
    else if (action === 'conntrack_update') old.context = values.ctx ? values.context : old.context;
    else if (action !== 'age_update') this.indirect[port][id] = actions;
  }

  /** The packets that are sent. Where the manual leaves that open, or one `canLeave` not, this returns nothing and counts nothing. */
  forward(bytes, source, missing = 0, canLeave = (_) => true) {
    const effects = { sent: [], drops: [], hits: [], copies: 0, identified: 0, isOpen: false };
    const identify = () => (this.identifications + effects.identified++) & 0xffff;
    const packet = {
      bytes: copyOf(bytes, { missing }),
      source,
      rxPort: source,
      headroom: 512,
      jumps: 0,
      queue: 0,
      meta: 0,
      tags: [],
      identify,
    };
    this.effects = effects;
    this.traverse(packet, 'transfer');
    if (!packet.drop && !packet.placed) this.traverse(packet, 'ingress');
    this.leave(packet);
    // Copies take their identifications in no set order.
    if (effects.isOpen || (effects.copies > 0 && effects.identified > 1)) return undefined;
    if (!effects.sent.every((each) => canLeave(each.bytes))) return undefined;
    for (const reason of effects.drops) this.drops[reason] = (this.drops[reason] ?? 0) + 1;
    for (const [rule, length] of effects.hits) Object.assign(rule, { hits: rule.hits + 1, bytes: rule.bytes + length });
    this.copies += effects.copies;
    this.identifications += effects.identified;
    return effects.sent;
  }

  /**
   * Forwards the packets whose outcome is certain. Returns what is sent, and those packets in bursts, in each of which
   * only the last takes an identification: within a burst, the groups decide the order.
   */
  foresee(packets, source, canLeave?) {
    const [bursts, expected] = [[[]], []];
    for (const packet of packets) {
      const sent = this.forward(packet.bytes.subarray(0, packet.length), source, packet.missing, canLeave);
      if (!sent) continue;
      expected.push(...sent);
      bursts.at(-1).push(packet);
      if (this.effects.identified > 0) bursts.push([]);
    }
    return { bursts, expected };
  }

  private leave(packet) {
    packet.txPort ??= (packet.rxPort ^ 1) < this.ports ? packet.rxPort ^ 1 : packet.rxPort;
    if (!packet.drop) this.traverse(packet, 'egress');
    const { txPort: port, queue, mark, flagged, bytes } = packet;
    if (packet.drop) this.effects.drops.push(packet.drop);
    else this.effects.sent.push({ port, queue, mark, flagged, bytes, missing: bytes.missing || undefined });
  }

  private applies(rule, packet, direction) {
    if (direction === 'transfer') return rule.transfer && (!rule.ingress || rule.port === packet.source);
    return !rule.transfer && rule[direction] && rule.port === (direction === 'ingress' ? packet.rxPort : packet.txPort);
  }

  private traverse(packet, direction) {
    for (packet.group = 0; packet.group !== undefined && !packet.drop; ) {
      const inGroup = this.rules
        .filter((rule) => rule.group === packet.group)
        .filter((rule) => (direction === 'transfer' ? rule.transfer : this.applies(rule, packet, direction)))
        .sort((a, b) => a.priority - b.priority);
      packet.group = undefined;
      // A rule that cannot decide drops the packet. One that comes after the winner, or is for other packets, may.
      let hiding = inGroup.filter((rule) => hides(rule.pattern, packet));
      for (const rule of inGroup.filter((each) => this.applies(each, packet, direction))) {
        if (hiding.includes(rule) && hasOnlyHeaders(rule.pattern)) return Object.assign(packet, { drop: 'fragment' });
        if (!matches(rule.pattern, packet)) continue;
        this.effects.isOpen ||= hiding.length > 0;
        packet.route = stepsOf(rule.pattern).flat();
        this.runList(packet, rule.actions, rule, direction);
        if (packet.drop || !rule.actions.some(({ action }) => action === 'passthru')) break;
        hiding = inGroup.filter((each) => hides(each.pattern, packet));
      }
      this.effects.isOpen ||= hiding.length > 0;
      if (!packet.drop && packet.index < INDEXED_RULES) packet.mark = 10 + packet.index;
      packet.index = undefined;
    }
  }

  /** Only within a list may a packet lack its Ethernet header. */
  private runList(packet, actions, rule, direction) {
    const isAbandoned = this.run(packet, actions, rule, direction);
    if (!isAbandoned && etherType(packet.bytes.type).some((name) => name !== 'eth')) packet.drop = 'no-link-header';
    packet.bytes.type = undefined;
  }

  private run(packet, actions, rule, direction) {
    const copying = actions.filter(({ action }) => LEADING.includes(action)).slice(0, -1);
    for (const action of actions) {
      if (action.action === 'sample' || copying.includes(action)) {
        const copy = { ...packet, bytes: copyOf(packet.bytes), tags: [...packet.tags] };
        this.effects.copies++;
        this.runList(copy, action.actions ?? [action], rule, direction);
        this.leave(copy);
      } else if (CHANGES[action.action]) {
        const reason = CHANGES[action.action](packet, action);
        if (reason) return Object.assign(packet, { drop: reason });
      } else Object.assign(packet, this.outcome(packet, action, rule, direction));
    }
  }

  /** What changes about the packet. */
  private outcome(packet, action, rule, direction) {
    const jump = (group) => (++packet.jumps > 32 ? { drop: 'jump-loop' } : { group });
    const send = (txPort) =>
      direction === 'egress' && txPort === packet.txPort
        ? {}
        : { txPort, queue: 0, placed: true, ...(direction === 'egress' && jump(0)) };
    const receive = (rxPort) => ({ rxPort, ...(direction === 'ingress' && rxPort !== packet.rxPort && jump(0)) });
    const namesIp = packet.route?.some((names) => names.some((name) => IP.includes(name)));
    const outcomes = {
      void() {},
      age() {},
      passthru() {},
      skip_cman() {},
      indirect: () => void this.run(packet, this.indirect[rule.port][action.id], rule, direction),
      shared_indirect: () => void this.run(packet, this.indirect[action.port][action.id], rule, direction),
      indirect_list: () => void this.run(packet, this.indirect[rule.port][action.handle], rule, direction),
      meter: () => void this.run(packet, [{ action: 'color', type: 'red' }, ...SHARED_LISTS.flat()], rule, direction),
      color: () => ({ color: action.type }),
      meter_mark_conf: () => ({ color: action.mtr_update_init_color }),
      // The profile's buckets are empty.
      meter_mark: () => ({ color: action.mtr_state ? 'red' : action.mtr_color_mode ? packet.color : 'green' }),
      count: () => void this.effects.hits.push([rule, packet.bytes.length + (packet.bytes.missing ?? 0)]),
      mark: () => ({ mark: action.id }),
      flag: () => ({ flagged: true }),
      set_meta: () => ({ meta: masked(packet.meta, action) }),
      set_tag: () => ({
        tags: Object.assign(packet.tags, { [action.index]: masked(packet.tags[action.index], action) }),
      }),
      // Quotas are empty or endless here, so that the order of packets does not matter.
      quota_create: () => ({ quota: action.limit > 0 ? 'pass' : 'block' }),
      conntrack: () => ({ tracked: tracked(packet.bytes, action.context) }),
      drop: () => ({ drop: 'rule' }),
      queue: () => ({ queue: action.index, placed: true }),
      rss: () => ({
        queue: action.queues[rssHash(packet.bytes, namesIp && routeTo(packet, IP), action) % action.queues.length],
        placed: true,
      }),
      jump: () => jump(action.group),
      jump_to_table_index: () => ({ ...jump(undefined), index: action.index }),
      send_to_kernel: () => send(this.ports + rule.port),
      port_id: () => send(action.original ? packet.source : action.id),
      represented_port: () => send(action.ethdev_port_id),
      port_representor: () => receive(action.port_id),
      pf: () => receive(rule.port),
    };
    return outcomes[action.action]();
  }
}
