/**
 * The guest's hardware, as QEMU's options.
 *
 * Each card is wired to a virtio-net card of its own, NAME-peer, and to nothing else. QEMU has several queues only on
 * a TAP device, so the hub of such a pair is a bridge in the empty network namespace in which QEMU runs.
 */

export interface Machine {
  cpus: number;
  /** The CPUs and the memory are shared evenly between NUMA nodes, and the cards are on the last. */
  nodes: number;
  kernelOptions: string[];
  systemd: boolean;
}

export const MACHINES = {
  plain: { cpus: 2, nodes: 1, kernelOptions: [], systemd: false },
  numa: { cpus: 4, nodes: 2, kernelOptions: ['isolcpus=3'], systemd: false },
  systemd: { cpus: 2, nodes: 1, kernelOptions: [], systemd: true },
} satisfies Record<string, Machine>;

export type MachineName = keyof typeof MACHINES;

const MEGABYTES = 4096;
const VIRTIO = 'virtio-net-pci';
const WIRES = [
  { name: 'virtio0', model: VIRTIO, queues: 1 },
  { name: 'virtio1', model: VIRTIO, queues: 1 },
  { name: 'e1000e0', model: 'e1000e', queues: 1 },
  { name: 'e1000e1', model: 'e1000e', queues: 1 },
  { name: 'multi0', model: VIRTIO, queues: 4 },
];

export const CARDS = WIRES.flatMap((wire, hub) => [
  { ...wire, hub, mac: `52:54:00:00:0${hub}:00` },
  { ...wire, hub, mac: `52:54:00:00:0${hub}:01`, name: `${wire.name}-peer`, model: VIRTIO },
]);

/** Shell commands that prepare QEMU's namespace. A bridge that learns no address is a hub. */
export const NAMESPACE_SETUP = [
  'echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6',
  ...WIRES.flatMap(({ queues }, hub) => (queues > 1 ? `ip link add hub${hub} up type bridge mcast_snooping 0` : [])),
  ...CARDS.filter(({ queues }) => queues > 1).flatMap(({ name, hub }) => [
    `ip tuntap add ${name} mode tap multi_queue vnet_hdr`,
    `ip link set ${name} mtu 9000 master hub${hub} up`,
    `ip link set ${name} type bridge_slave learning off`,
  ]),
];

function cardOptions(bus: string): string[] {
  return CARDS.flatMap(({ name, model, queues, hub, mac }, n) => {
    const device = `${model},netdev=${name},mac=${mac},bus=${bus},addr=${(16 + n).toString(16)},romfile=`;
    if (queues === 1) return ['-netdev', `hubport,id=${name},hubid=${hub}`, '-device', device];
    const tap = `tap,id=${name},ifname=${name},queues=${queues},script=no,downscript=no`;
    return ['-netdev', tap, '-device', `${device},mq=on,vectors=${2 * queues + 2}`];
  });
}

function numaOptions({ cpus, nodes }: Machine): string[] {
  const each = cpus / nodes;
  const memories = Array.from({ length: nodes }, (_, node) => [
    ...['-object', `memory-backend-ram,id=ram${node},size=${MEGABYTES / nodes}M`],
    ...['-numa', `node,memdev=ram${node},cpus=${node * each}-${(node + 1) * each - 1}`],
  ]);
  return [...memories.flat(), '-device', `pxb,id=far,bus=pci.0,bus_nr=8,numa_node=${nodes - 1}`];
}

export function hardwareOptions(machine: Machine): string[] {
  const { cpus, nodes } = machine;
  return [
    // WebAssembly's vectors need SSE4.1. Later extensions are slower to emulate than to do without.
    ...['-accel', 'tcg,thread=multi', '-cpu', 'Nehalem', '-m', `${MEGABYTES}`, '-smp', `${cpus},sockets=${nodes}`],
    ...(nodes > 1 ? [...numaOptions(machine), ...cardOptions('far')] : cardOptions('pci.0')),
  ];
}
