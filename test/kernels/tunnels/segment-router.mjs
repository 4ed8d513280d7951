// Weir as the two ends of an SRv6 path: segment-router.mjs PORT PORT HOST_MAC HOST FIRST_SEGMENT LAST_SEGMENT.
// It uses the library, because a script cannot give a routing header its segments.
import { Forwarder } from '../../../dist/bundle/index.js';

const [inside, outside, mac, host, first, last] = process.argv.slice(2);
const ROUTING = 43;

/** Of an address such as fd42::2. */
function bytes(address) {
  const [head, tail] = address.split('::');
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

// RFC 8754, section 2: four more words of 8 bytes, type 4, one segment left, and the last entry is 1.
const data = Buffer.concat([Buffer.of(0, 4, 4, 1, 1, 0, 0, 0), bytes(last), bytes(first)]);

const weir = await Forwarder.open({ ports: [inside, outside] });
weir.flow.create(0, {
  ingress: true,
  pattern: [{ item: 'ipv6', dst: last }],
  actions: [
    { action: 'ipv6_ext_push', header: { type: ROUTING, data } },
    { action: 'set_ipv6_dst', ipv6_addr: first },
  ],
});
weir.flow.create(1, {
  ingress: true,
  pattern: [{ item: 'eth' }, { item: 'ipv6' }, { item: 'ipv6_routing_ext', ext_seg_left: 1 }],
  actions: [
    { action: 'set_ipv6_dst', ipv6_addr: host },
    { action: 'ipv6_ext_remove', header: { type: ROUTING } },
    { action: 'set_mac_dst', mac_addr: mac },
  ],
});
await weir.start();
console.error('ready');
