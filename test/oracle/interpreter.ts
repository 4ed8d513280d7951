/** The slow and obvious way to do what the compiled pipeline does: one packet at a time, against a list of rules. */
import { rssHash, tracked } from './computed.js';
import { EDITS, routeTo } from './editing.js';
import { IP } from './headers.js';
import { matches, stepsOf } from './matching.js';
import { SHARED_LISTS } from './random-rules.js';
import { RESTRUCTURINGS } from './restructuring.js';

const CHANGES = { ...EDITS, ...RESTRUCTURINGS };
const LEADING = ['jump', 'queue', 'rss', 'port_id', 'represented_port', 'port_representor', 'pf'];
const masked = (old, { data, mask }) => ((old & ~mask) | (data & mask)) >>> 0;

export class Interpreter {
  /** Oldest first. */
  rules = [];
  drops = {};
  copies = 0;
  private sent = [];

  constructor(private readonly ports) {}

  add(port, id, rule) {
    this.rules.push({ group: 0, priority: 0, ...rule, port, id, hits: 0, bytes: 0 });
  }

  remove(port, id) {
    this.rules = this.rules.filter((rule) => rule.port !== port || rule.id !== id);
  }

  /** The packets that are sent. */
  forward(bytes, source) {
    const packet = {
      bytes: Buffer.from(bytes),
      source,
      rxPort: source,
      headroom: 512,
      jumps: 0,
      queue: 0,
      meta: 0,
      tags: [],
    };
    this.sent = [];
    this.traverse(packet, 'transfer');
    if (!packet.drop && !packet.placed) this.traverse(packet, 'ingress');
    this.leave(packet);
    return this.sent;
  }

  private leave(packet) {
    packet.txPort ??= (packet.rxPort ^ 1) < this.ports ? packet.rxPort ^ 1 : packet.rxPort;
    if (!packet.drop) this.traverse(packet, 'egress');
    const { txPort: port, queue, mark, flagged, bytes } = packet;
    if (packet.drop) this.drops[packet.drop] = (this.drops[packet.drop] ?? 0) + 1;
    else this.sent.push({ port, queue, mark, flagged, bytes });
  }

  private applies(rule, packet, direction) {
    if (direction === 'transfer') return rule.transfer && (!rule.ingress || rule.port === packet.source);
    return !rule.transfer && rule[direction] && rule.port === (direction === 'ingress' ? packet.rxPort : packet.txPort);
  }

  private traverse(packet, direction) {
    for (packet.group = 0; packet.group !== undefined && !packet.drop; ) {
      const candidates = this.rules.filter(
        (rule) => rule.group === packet.group && this.applies(rule, packet, direction),
      );
      packet.group = undefined;
      for (const rule of candidates.sort((a, b) => a.priority - b.priority)) {
        if (!matches(rule.pattern, packet)) continue;
        packet.route = stepsOf(rule.pattern).flat();
        this.run(packet, rule.actions, rule, direction);
        if (packet.drop || !rule.actions.some(({ action }) => action === 'passthru')) break;
      }
    }
  }

  private run(packet, actions, rule, direction) {
    const copying = actions.filter(({ action }) => LEADING.includes(action)).slice(0, -1);
    for (const action of actions) {
      if (action.action === 'sample' || copying.includes(action)) {
        const copy = { ...packet, bytes: Buffer.from(packet.bytes), tags: [...packet.tags] };
        this.copies++;
        this.run(copy, action.actions ?? [action], rule, direction);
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
    const outcomes = {
      void() {},
      age() {},
      passthru() {},
      skip_cman() {},
      indirect: () => void this.run(packet, SHARED_LISTS[action.id], rule, direction),
      shared_indirect: () => outcomes.indirect(),
      indirect_list: () => void this.run(packet, SHARED_LISTS[action.handle], rule, direction),
      meter: () => void this.run(packet, [{ action: 'color', type: 'red' }, ...SHARED_LISTS.flat()], rule, direction),
      color: () => ({ color: action.type }),
      meter_mark_conf: () => ({ color: action.mtr_update_init_color }),
      // The profile's buckets are empty.
      meter_mark: () => ({ color: action.mtr_state ? 'red' : action.mtr_color_mode ? packet.color : 'green' }),
      count: () => void Object.assign(rule, { hits: rule.hits + 1, bytes: rule.bytes + packet.bytes.length }),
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
        queue: action.queues[rssHash(packet.bytes, routeTo(packet, IP), action) % action.queues.length],
        placed: true,
      }),
      jump: () => jump(action.group),
      port_id: () => send(action.original ? packet.source : action.id),
      represented_port: () => send(action.ethdev_port_id),
      port_representor: () => receive(action.port_id),
      pf: () => receive(rule.port),
    };
    return outcomes[action.action]();
  }
}
