import { expect, test } from 'vitest';
import { ethernet, ipv4, udp } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';

const bytes = ethernet({}, ipv4({}, udp({})));
/** A frame of 1000 bytes, of which a capture kept the headers. */
const CUT_SHORT = Array(3).fill({ bytes, missing: 1000 - bytes.length });

test('a meter charges and counts a frame that was cut short by its length on the wire', () => {
  const rig = new Rig();
  rig.script(`add port meter profile srtcm_rfc2697 0 1 0 2500 0 0
    add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
    create port meter 0 1 1 1 yes 0xff 0 g 0
    flow create 0 ingress pattern end actions meter mtr_id 1 / end`);
  expect(rig.send(CUT_SHORT)).toHaveLength(2);
  expect(rig.weir.meters.counts(0, 1).green.bytes).toBe(2000n);
});

test('and so does a shaper', () => {
  const rig = new Rig();
  rig.script(`add port tm node shaper profile 1 1 0 0 1000 0 0 0
    add port tm nonleaf node 1 100 -1 0 1 0 1 1 0 0
    add port tm leaf node 1 0 100 0 1 1 -1 0 0 0 0
    port tm hierarchy commit 1 no`);
  expect([...rig.send(CUT_SHORT), ...rig.flush()].map(({ time }) => time)).toEqual([0, 1e9, 2e9]);
});
