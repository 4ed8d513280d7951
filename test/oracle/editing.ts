/** The actions that change bytes. Checksums are summed afresh, where the product adjusts them. */
import { ethernet, ipv4, ipv6, join, udp, vlan, vxlan } from '../../tools/packets.js';
import { addressesOf, following, outermost } from './headers.js';

const sum = (bytes) => bytes.reduce((total, byte, at) => total + (at % 2 ? byte : byte * 256), 0) % 0xffff;

/** Runs an edit, and then gives each checksum the value that leaves it exactly as right or as wrong as it was. */
function keepingChecksums(bytes, edit) {
  const { ip, transport } = outermost(bytes);
  const checksums = [];
  if (ip?.name === 'ipv4') checksums.push({ at: ip.at + 10, covered: () => bytes.subarray(ip.at, ip.at + ip.size) });
  if (transport) {
    const covered = () => join(addressesOf(bytes, ip), bytes.subarray(transport.at, transport.end));
    const at = transport.at + (transport.name === 'tcp' ? 16 : 6);
    if (transport.name === 'tcp' || bytes.readUInt16BE(at) !== 0)
      checksums.push({ at, covered, zero: transport.name === 'udp' ? 0xffff : 0 });
  }
  const before = checksums.map(({ covered }) => sum(covered()));
  edit();
  checksums.forEach(({ at, covered, zero = 0 }, n) => {
    if (sum(covered()) === before[n]) return;
    bytes.writeUInt16BE(0, at);
    bytes.writeUInt16BE((before[n] - sum(covered()) + 0xffff) % 0xffff || zero, at);
  });
}

function write(bytes, header, offset, size, value) {
  if (header)
    keepingChecksums(bytes, () =>
      bytes.write(
        BigInt(value)
          .toString(16)
          .padStart(size * 2, '0'),
        header.at + offset,
        'hex',
      ),
    );
}

/** As docs/tunnels.md words it. */
export function encapsulationHash(bytes) {
  const { eth, ip, transport } = outermost(bytes);
  const words = [];
  if (ip) {
    const addresses = addressesOf(bytes, ip);
    for (let at = 0; at < addresses.length; at += 8) words.push(addresses.readBigUInt64LE(at));
    if (transport && !transport.afterFragment)
      words.push(BigInt(bytes.readUInt32LE(transport.at)) + (transport.name === 'tcp' ? 6n : 17n) * 2n ** 32n);
  } else if (eth) words.push(bytes.readBigUInt64LE(0), BigInt(bytes.readUInt32LE(8)));
  const times = (x) => BigInt.asUintN(64, x * 0x9e3779b97f4a7c15n);
  return Number(times(words.reduce((x, word) => times(x + word) ^ (times(x + word) >> 32n), 0n)) >> 32n);
}

function wrapInVxlan(bytes, definition) {
  const item = (name) => definition.find((candidate) => candidate.item === name);
  const src = item('udp').src || 49152 + (encapsulationHash(bytes) % 16384);
  const datagram = udp({ src, dst: item('udp').dst || 4789, checksum: !item('ipv4') }, vxlan(item('vxlan').vni, bytes));
  const packet = item('ipv4') ? ipv4({ ...item('ipv4') }, datagram) : ipv6(item('ipv6'), datagram);
  return ethernet(item('eth'), item('vlan') ? vlan(item('vlan').tci, packet) : packet);
}

const onlyIpv4 = ({ ip }) => (ip?.name === 'ipv4' ? ip : undefined);

/** Each returns a reason to drop the packet, or nothing. */
export const EDITS = {
  set_mac_dst: ({ bytes }, { mac_addr }) => write(bytes, outermost(bytes).eth, 0, 6, mac_addr),
  set_mac_src: ({ bytes }, { mac_addr }) => write(bytes, outermost(bytes).eth, 6, 6, mac_addr),
  set_ipv4_src: ({ bytes }, { ipv4_addr }) => write(bytes, onlyIpv4(outermost(bytes)), 12, 4, ipv4_addr),
  set_ipv4_dst: ({ bytes }, { ipv4_addr }) => write(bytes, onlyIpv4(outermost(bytes)), 16, 4, ipv4_addr),
  set_tp_src: ({ bytes }, { port }) => write(bytes, outermost(bytes).transport, 0, 2, port),
  set_tp_dst: ({ bytes }, { port }) => write(bytes, outermost(bytes).transport, 2, 2, port),
  dec_ttl({ bytes }) {
    const { ip } = outermost(bytes);
    const offset = ip?.name === 'ipv4' ? 8 : 7;
    return ip && (bytes[ip.at + offset] <= 1 ? 'ttl-expired' : write(bytes, ip, offset, 1, bytes[ip.at + offset] - 1));
  },
  vxlan_decap(packet) {
    const { transport } = outermost(packet.bytes);
    const tunnel = transport?.name === 'udp' && following(packet.bytes, transport, ['vxlan'], true);
    if (!tunnel) return;
    packet.bytes = packet.bytes.subarray(tunnel.at + 8, tunnel.end);
    packet.headroom += tunnel.at + 8;
  },
  vxlan_encap(packet, { definition }) {
    const wrapped = wrapInVxlan(packet.bytes, definition);
    packet.headroom -= wrapped.length - packet.bytes.length;
    packet.bytes = wrapped;
    return packet.headroom < 0 ? 'no-headroom' : undefined;
  },
};
