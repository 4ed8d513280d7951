/** What a program on each hook is given, and what it may answer: linux/bpf.h and linux/pkt_cls.h. */
import { bytes, layout } from '../../memory/layout.js';

export const XdpContext = layout({ data: 'u32', dataEnd: 'u32', meta: 'u32', ingressIndex: 'u32', queue: 'u32' });
export const XDP_VERDICTS = { XDP_DROP: 1, XDP_PASS: 2 };

/** `protocol` and `tagType` are in network order. */
export const SkbContext = layout({
  length: 'u32',
  packetType: 'u32',
  mark: 'u32',
  queue: 'u32',
  protocol: 'u32',
  hasTag: 'u32',
  tci: 'u32',
  tagType: 'u32',
  priority: 'u32',
  ingressIndex: 'u32',
  index: 'u32',
  others: bytes(132),
  segmentSize: 'u32',
});

export const SKB_CONSTANTS = {
  TC_ACT_UNSPEC: -1,
  TC_ACT_SHOT: 2,
  BPF_F_INGRESS: 1,
  BPF_F_RECOMPUTE_CSUM: 1,
  BPF_ADJ_ROOM_MAC: 1,
  BPF_F_ADJ_ROOM_FIXED_GSO: 1 << 0,
  BPF_F_ADJ_ROOM_ENCAP_L3_IPV4: 1 << 1,
  BPF_F_ADJ_ROOM_ENCAP_L3_IPV6: 1 << 2,
  BPF_F_ADJ_ROOM_ENCAP_L4_GRE: 1 << 3,
  BPF_F_ADJ_ROOM_ENCAP_L4_UDP: 1 << 4,
  BPF_F_ADJ_ROOM_ENCAP_L2_ETH: 1 << 6,
  BPF_F_ADJ_ROOM_DECAP_L3_IPV4: 1 << 7,
  BPF_F_ADJ_ROOM_DECAP_L3_IPV6: 1 << 8,
  BPF_ADJ_ROOM_ENCAP_L2_SHIFT: 56,
};
