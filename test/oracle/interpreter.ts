/** The slow and obvious way to do what the compiled pipeline does: one packet at a time, against a list of rules. */
import { EDITS } from './editing.js';
import { matches } from './matching.js';

export class Interpreter {
  /** Oldest first. */
  rules = [];
  drops = {};

  constructor(private readonly ports) {}

  add(port, id, rule) {
    this.rules.push({ group: 0, priority: 0, ...rule, port, id, hits: 0, bytes: 0 });
  }

  remove(port, id) {
    this.rules = this.rules.filter((rule) => rule.port !== port || rule.id !== id);
  }

  /** The packets that are sent. */
  forward(bytes, source) {
    const packet = { bytes: Buffer.from(bytes), source, rxPort: source, headroom: 512, jumps: 0, queue: 0 };
    this.traverse(packet, 'transfer');
    if (!packet.drop && !packet.placed) this.traverse(packet, 'ingress');
    packet.txPort ??= (packet.rxPort ^ 1) < this.ports ? packet.rxPort ^ 1 : packet.rxPort;
    if (!packet.drop) this.traverse(packet, 'egress');
    if (!packet.drop) return [{ port: packet.txPort, queue: packet.queue, mark: packet.mark, bytes: packet.bytes }];
    this.drops[packet.drop] = (this.drops[packet.drop] ?? 0) + 1;
    return [];
  }

  private applies(rule, packet, direction) {
    if (direction === 'transfer') return rule.transfer && (!rule.ingress || rule.port === packet.source);
    return !rule.transfer && rule[direction] && rule.port === (direction === 'ingress' ? packet.rxPort : packet.txPort);
  }

  private traverse(packet, direction) {
    for (packet.group = 0; packet.group !== undefined && !packet.drop; ) {
      const [winner] = this.rules
        .filter(
          (rule) =>
            rule.group === packet.group && this.applies(rule, packet, direction) && matches(rule.pattern, packet),
        )
        .sort((a, b) => a.priority - b.priority);
      packet.group = undefined;
      for (const action of winner?.actions ?? []) {
        const reason = EDITS[action.action]
          ? EDITS[action.action](packet, action)
          : this.act(packet, action, winner, direction);
        packet.drop = reason ?? packet.drop;
        if (reason) return;
      }
    }
  }

  private act(packet, action, rule, direction) {
    const jump = (group) => Object.assign(packet, ++packet.jumps > 32 ? { drop: 'jump-loop' } : { group });
    const send = (txPort) => {
      if (direction === 'egress' && txPort === packet.txPort) return;
      Object.assign(packet, { txPort, queue: 0, placed: true });
      if (direction === 'egress') jump(0);
    };
    const steps = {
      void() {},
      count: () => Object.assign(rule, { hits: rule.hits + 1, bytes: rule.bytes + packet.bytes.length }),
      mark: () => Object.assign(packet, { mark: action.id }),
      drop: () => Object.assign(packet, { drop: 'rule' }),
      queue: () => Object.assign(packet, { queue: action.index, placed: true }),
      jump: () => jump(action.group),
      port_id: () => send(action.original ? packet.source : action.id),
      represented_port: () => send(action.ethdev_port_id),
      port_representor() {
        if (direction === 'ingress' && action.port_id !== packet.rxPort) jump(0);
        packet.rxPort = action.port_id;
      },
    };
    steps[action.action]();
  }
}
