/**
 * A UDP load balancer. Each flow's first packet comes to this program, which picks a server and inserts a rule. The
 * workers forward the rest of the flow, until it has been quiet for a while and its rule is removed.
 *
 *     sudo npx tsx examples/load-balancer.ts tap:clients tap:servers 10.99.0.100 10.99.0.2 10.99.0.3
 */
import { Forwarder, type Item } from 'weir-forwarder';

const [clientPort, serverPort, service, ...servers] = process.argv.slice(2);
const [CLIENTS, SERVERS, NEW_FLOWS] = [0, 1, 1];
const timeout = Number(process.env.FLOW_TIMEOUT ?? 30);

const weir = await Forwarder.open({ ports: [clientPort, serverPort] });
const { flow, templates } = weir;

const flowPattern = (src: number, srcPort: number, dstPort: number): Item[] => [
  { item: 'ipv4', src, dst: service },
  { item: 'udp', src: srcPort, dst: dstPort },
];

flow.configure(CLIENTS, { queues: 1, queueSize: 1024 });
const queue = flow.queue<Buffer>(CLIENTS, 0);
const table = templates.createTable(CLIENTS, {
  transfer: true,
  capacity: 1_000_000,
  patternTemplates: [templates.createPattern(CLIENTS, { pattern: flowPattern(0, 0, 0) })],
  actionTemplates: [
    templates.createActions(CLIENTS, {
      actions: [{ action: 'set_ipv4_dst' }, { action: 'age', timeout }, { action: 'port_id', id: SERVERS }],
    }),
  ],
});

// What the table does not know takes the exception path. Replies get the service's address back.
const plainUdp: Item[] = [
  { item: 'eth', has_vlan: 0 },
  { item: 'ipv4', version_ihl: 0x45, dst: service },
  { item: 'udp' },
];
flow.create(CLIENTS, { ingress: true, pattern: plainUdp, actions: [{ action: 'queue', index: NEW_FLOWS }] });
for (const src of servers) {
  flow.create(SERVERS, {
    ingress: true,
    pattern: [{ item: 'ipv4', src }, { item: 'udp' }],
    actions: [{ action: 'set_ipv4_src', ipv4_addr: service }],
  });
}

weir.on('aged', ({ rules }) => {
  for (const id of rules) flow.destroy(CLIENTS, id);
  console.log(`removed ${rules.length} quiet flows`);
});
process.once('SIGINT', () => weir.stop()).once('SIGTERM', () => weir.stop());

const newFlows = weir.claim(CLIENTS, NEW_FLOWS);
await weir.start();
console.log('ready');

let turn = 0;
for await (const burst of newFlows) {
  for (const { data } of burst) {
    const pattern = flowPattern(data.readUInt32BE(26), data.readUInt16BE(34), data.readUInt16BE(36));
    const ipv4_addr = servers[turn++ % servers.length];
    queue.create(
      table,
      { pattern, actions: [{ action: 'set_ipv4_dst', ipv4_addr }, { action: 'age' }, { action: 'port_id' }] },
      { postpone: true, userData: data },
    );
  }
  queue.push();
  // The rules are in force now, so the first packets can go through them like all the others. A packet that arrived
  // before its flow's rule was in makes a duplicate, which fails and does no harm. A full table has no rule to offer.
  const admitted = queue.pull(queue.length).filter(({ error }) => !error || error.type === 'item_spec');
  weir.transmit(
    CLIENTS,
    admitted.map(({ userData }) => userData as Buffer),
    { throughSwitch: true },
  );
}

const { delivered, ports } = weir.statistics();
console.log(`saw ${delivered} of the ${ports[CLIENTS].rxPackets} packets from the clients`);
await weir.close();
