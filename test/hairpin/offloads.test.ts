/** On tc, a local sender's packet may be a bundle, or lack a checksum. The port that it leaves by finishes it, as a card would. */
import { expect, test } from 'vitest';
import { ethernet, ipv4, tcp, udp, vxlan } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';
import { inside, sendFrame } from '../support/sockets.js';
import { noOffloads } from '../support/stacks.js';
import { Wires } from '../support/wires.js';

const [IP, TRANSPORT, SEGMENT] = [14, 34, 1000];
const [ACK, PSH] = [0x10, 0x08];

/** The frame as a stack hands it to a card, with the sum of the pseudo-header in the checksum's place. */
function unfinished(frame, at) {
  const words = [12, 14, 16, 18]
    .map((offset) => frame.readUInt16BE(IP + offset))
    .concat(frame[IP + 9], frame.length - TRANSPORT);
  const copy = Buffer.from(frame);
  copy.writeUInt16BE(words.reduce((sum, word) => sum + word) % 0xffff, TRANSPORT + at);
  return copy;
}

const segment = (first, length, flags) =>
  ethernet({}, ipv4({ id: first / SEGMENT }, tcp({ dst: 80, seq: first, flags }, Buffer.alloc(length, 7))));
const SEGMENTS = [segment(0, SEGMENT, ACK), segment(SEGMENT, SEGMENT, ACK), segment(2 * SEGMENT, 500, ACK | PSH)];
const BUNDLE = [unfinished(segment(0, 2500, ACK | PSH), 16), { kind: 1, size: SEGMENT, from: TRANSPORT, at: 16 }];
const TUNNELLED = ethernet({}, ipv4({}, udp({ dst: 4789 }, vxlan(7, ethernet({}, ipv4({}, udp({ dst: 9 })))))));

const rule = (pattern, actions, priority = 0) =>
  `flow create 0 ingress priority ${priority} pattern ${pattern} / end actions count / ${actions} / end\n`;
const GTP = `set raw_decap 0 eth / end_set
  set raw_encap 0 eth type is 0x0800 / ipv4 src is 192.0.2.1 dst is 192.0.2.2 proto is 17 / udp dst is 2152 / gtp teid is 5 msg_type is 255 v_pt_rsv_flags is 0x30 / end_set\n`;
const METER = (burst) => `add port meter profile srtcm_rfc2697 0 1 1 ${burst} 0 1
  add port meter policy 0 1 g_actions end y_actions end r_actions drop / end
  create port meter 0 1 1 1 yes 0xffff 1 g 0\n`;

test('bundles and unfinished checksums leave as the workers would send their frames, by whichever path', async (context) => {
  const wires = await Wires.open(context, 'tc');
  noOffloads(wires.lab, 'switch', 'p1');
  const cases = [
    ['kernel', rule('ipv4 / tcp', 'set_ipv4_dst ipv4_addr 192.0.2.9 / set_tp_dst port 8080'), BUNDLE, SEGMENTS],
    ['kernel', rule('ipv4 / tcp flags spec 0x10 flags mask 0x12', 'dec_ttl'), BUNDLE, SEGMENTS],
    [
      'workers',
      rule('ipv4 / tcp flags spec 0x08 flags mask 0x08', 'dec_ttl') + rule('ipv4', 'mac_swap', 1),
      BUNDLE,
      SEGMENTS,
    ],
    ['workers', rule('ipv4 length is 1040', 'dec_ttl'), BUNDLE, SEGMENTS],
    ['workers', GTP + rule('ipv4', 'raw_decap index 0 / raw_encap index 0'), BUNDLE, SEGMENTS],
    ['workers', METER(2) + rule('ipv4', 'meter mtr_id 1'), BUNDLE, SEGMENTS],
    [
      'kernel',
      rule('ipv4 / udp / vxlan', 'modify_field op set dst_type vxlan_vni src_type value src_value 000009 width 24'),
      [unfinished(TUNNELLED, 6), { from: TRANSPORT, at: 6 }],
      [TUNNELLED],
    ],
  ];
  for (const [path, script, [frame, offloads], frames] of cases) {
    const rig = new Rig();
    rig.script(script);
    const expected = rig.send(frames).map(({ bytes }) => bytes.toString('hex'));
    wires.script(`flow flush 0\n${script}\nshow port hairpin 0`);
    const [before, sent] = [wires.inKernel(), []];
    inside(wires.lab, 'left', () => sendFrame('e0', frame, offloads));
    await wires.until(() => sent.push(...wires.ends[1].take()) >= expected.length);
    expect(
      sent.map((each) => each.toString('hex')),
      script,
    ).toEqual(expected);
    expect(wires.inKernel() - before, script).toBe(path === 'kernel' ? frames.length : 0);
    const counts = ({ flow }) => flow.counts().map(({ hits, bytes }) => [hits, bytes]);
    expect(counts(wires.weir), script).toEqual(counts(rig.weir));
  }
});
