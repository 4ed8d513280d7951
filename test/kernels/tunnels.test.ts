import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { linuxFrom } from '../support/needs.js';
import { FAMILIES, TUNNELS } from './tunnels/catalogue.js';
import { KERNEL_END, LEFT, RIGHT, Site, WEIR_END } from './tunnels/site.js';

/** The kinds of device that carry Ethernet, and so need the MAC address that the left host sends to. */
const BRIDGED = /^(vxlan id|geneve|(ip6)?gretap|erspan)/;
/** The tunnels whose outer header the kernel makes ECN-capable, so that it is marked on its way (RFC 6040). */
const COPIES_ECN = /^(VXLAN|GENEVE|GRE|gretap|NVGRE|IP in)/;
const SEGMENT_ROUTER = fileURLToPath(new URL('tunnels/segment-router.mjs', import.meta.url));

// A sender behind a veth or TAP device leaves its checksums unfinished, and a wire pads short frames.
describe.for([
  { left: 'veth', right: 'veth' },
  { left: 'e1000e0', right: 'tap' },
])('from $left to $right', (links) => {
  let site: Site;
  beforeAll(() => {
    site = new Site();
    return site.open(links);
  });
  afterAll(() => site.close());

  test.for(Object.keys(TUNNELS).filter((name) => linuxFrom(TUNNELS[name].since ?? '6.1')))('%s', async (name) => {
    const { rules, device, setup = [], undo = [], route = 'dev tunnel', finish, carries = FAMILIES } = TUNNELS[name];
    await site.load(rules);
    onTestFinished(() => site.right.ip(...(device ? ['link delete tunnel'] : []), ...undo));
    await site.right.ip(
      ...(device ? [`link add tunnel up ${BRIDGED.test(device) ? `address ${RIGHT.mac}` : ''} type ${device}`] : []),
      ...setup,
      ...carries.map((family) => `route replace ${LEFT[family]} ${route}`),
    );
    await finish?.(site);

    const faults = async () => [await site.losses(), site.damaged()];
    const marks = () => Object.values(site.left.counters(/InCEPkts/));
    const [before, marked] = [await faults(), marks()];
    for (const family of carries) await site.exchange(family);
    expect(await faults()).toEqual(before);
    if (COPIES_ECN.test(name))
      for (const [n, count] of marks().entries()) expect(count, 'marks').toBeGreaterThan(marked[n]);
  });
});

test('the kernel follows an SRv6 header that Weir pushes, and Weir removes one that the kernel inserts', async () => {
  const site = new Site();
  onTestFinished(() => site.close());
  const path = [LEFT.mac, LEFT.ipv6, KERNEL_END.ipv6, RIGHT.ipv6];
  await site.open({ left: 'veth', right: 'veth' }, (ports) => [SEGMENT_ROUTER, ...ports, ...path]);
  await site.right.ip(
    `route add ${LEFT.ipv6} encap seg6 mode inline segs ${WEIR_END.ipv6} dev eth0`,
    // The sender's own device drops a GSO bundle with an inserted header.
    'link set eth0 gso_max_segs 1',
  );
  // Only by way of the first segment can a packet get in.
  await site.right.run(
    `nft 'add chain inet path in { type filter hook prerouting priority 0 ; ip6 daddr != ${KERNEL_END.ipv6} drop ; }'`,
  );
  const before = site.damaged();
  await site.exchange('ipv6');
  expect(site.damaged()).toEqual(before);
});
