/** Shapers and meters on the machine's clock. bench/workloads/live-qos.ts measures how exact they are. */
import { expect, test } from 'vitest';
import { ADDRESSES } from '../../tools/lab.js';
import { bridge, expectPing, expectTransfer, openLab } from '../support/hosts.js';
import { scratch } from '../support/scratch.js';

const RULES = `add port tm node shaper profile 1 1 0 0 25000000 20000 0 0
  add port tm nonleaf node 1 100 -1 0 1 0 1 1 0 0
  add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
  port tm hierarchy commit 1 yes
  add port meter profile srtcm_rfc2697 0 1 0 2 0 1
  add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
  create port meter 0 1 1 1 yes 0xff 0 g 0
  flow create 0 ingress pattern ipv4 ttl is 7 / end actions meter mtr_id 1 / end`;

test.for([
  ['tap', 'tap', []],
  ['veth', 'veth', ['--workers', '2']],
  ['tap,queues=2', 'tap,queues=2', ['--workers', '2', '--io-workers', '0']],
])(
  'TCP passes whole through a shaper from %s to %s, and a meter stops ping %j',
  async ([left, right, words], context) => {
    const lab = openLab(context);
    const weir = await bridge(lab, left, right, ['--rules', scratch()('qos.flow', RULES), ...words]);
    expectPing(lab);
    await expectTransfer(lab, 2, ADDRESSES.right, 4);
    expect(lab.run('left', `ping -c 4 -i 0.02 -W 0.2 -t 7 ${ADDRESSES.right}`)).toMatch(/ 2 received/);
    expect((await weir.stop()).drops.rule).toBe(2);
  },
);
