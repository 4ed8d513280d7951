// What one would write by hand for the closed loop: look a UDP flow up, count it, rewrite its source MAC address and redirect it.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

struct key {
  __u32 source, destination;
  __u16 source_port, destination_port;
};

// The loop runs on one core, so the counters need no atomic instructions.
struct rule {
  __u64 packets, bytes;
  __u32 interface;
  __u8 mac[ETH_ALEN];
};

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, 4096);
  __type(key, struct key);
  __type(value, struct rule);
} flows SEC(".maps");

SEC("xdp")
int forward(struct xdp_md *context) {
  void *start = (void *)(long)context->data, *end = (void *)(long)context->data_end;
  struct ethhdr *ethernet = start;
  struct iphdr *ip = (void *)(ethernet + 1);
  struct udphdr *udp = (void *)(ip + 1);
  if ((void *)(udp + 1) > end || ethernet->h_proto != bpf_htons(ETH_P_IP) || ip->ihl != 5 || ip->protocol != IPPROTO_UDP)
    return XDP_DROP;

  struct key key = {ip->saddr, ip->daddr, udp->source, udp->dest};
  struct rule *rule = bpf_map_lookup_elem(&flows, &key);
  if (!rule) return XDP_DROP;
  rule->packets++;
  rule->bytes += end - start;
  __builtin_memcpy(ethernet->h_source, rule->mac, ETH_ALEN);
  return bpf_redirect(rule->interface, 0);
}

char LICENSE[] SEC("license") = "MIT";
