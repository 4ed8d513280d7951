/** The fields that `modify_field` and `compare` can name, and where they are in a packet. */
import { TAGS } from '../../memory/packet.js';
import { ANY_IP, ANY_TUNNEL, ETHERNET, headerNamed, type Layer, layer, layersBelow } from '../../protocol/catalogue.js';
import type { Header, Locator } from '../../protocol/header.js';
import { eth, vlan } from '../../protocol/headers/ethernet.js';
import { gtpPsc } from '../../protocol/headers/gtp.js';
import { mpls } from '../../protocol/headers/others.js';
import { ValueError } from '../../protocol/values.js';
import { placedBytes } from '../items/bytes.js';
import type { Scope } from '../scope.js';
import type { Metadata, Place } from '../shape/place.js';

const MAX_LEVEL = 4;

/** The header, and the field's offset and width in bits. */
const HEADER_FIELDS = {
  mac_dst: ['eth', 0, 48],
  mac_src: ['eth', 48, 48],
  vlan_type: ['eth', 96, 16],
  vlan_id: ['vlan', 4, 12],
  mac_type: ['eth', 96, 16],
  ipv4_ihl: ['ipv4', 4, 4],
  ipv4_dscp: ['ipv4', 8, 6],
  ipv4_ecn: ['ipv4', 14, 2],
  ipv4_total_len: ['ipv4', 16, 16],
  ipv4_ttl: ['ipv4', 64, 8],
  ipv4_proto: ['ipv4', 72, 8],
  ipv4_src: ['ipv4', 96, 32],
  ipv4_dst: ['ipv4', 128, 32],
  ipv6_traffic_class: ['ipv6', 4, 8],
  ipv6_dscp: ['ipv6', 4, 6],
  ipv6_ecn: ['ipv6', 10, 2],
  ipv6_flow_label: ['ipv6', 12, 20],
  ipv6_payload_len: ['ipv6', 32, 16],
  ipv6_proto: ['ipv6', 48, 8],
  ipv6_hoplimit: ['ipv6', 56, 8],
  ipv6_src: ['ipv6', 64, 128],
  ipv6_dst: ['ipv6', 192, 128],
  tcp_port_src: ['tcp', 0, 16],
  tcp_port_dst: ['tcp', 16, 16],
  tcp_seq_num: ['tcp', 32, 32],
  tcp_ack_num: ['tcp', 64, 32],
  tcp_data_off: ['tcp', 96, 4],
  tcp_flags: ['tcp', 104, 8],
  udp_port_src: ['udp', 0, 16],
  udp_port_dst: ['udp', 16, 16],
  vxlan_vni: ['vxlan', 32, 24],
  vxlan_last_rsvd: ['vxlan', 56, 8],
  geneve_vni: ['geneve', 32, 24],
  geneve_opt_class: ['geneve', 0, 16],
  geneve_opt_type: ['geneve', 16, 8],
  geneve_opt_data: ['geneve', 32, 124 * 8],
  gtp_teid: ['gtp', 32, 32],
  gtp_psc_qfi: ['gtp', 18, 6],
  mpls: ['mpls', 0, 32],
  esp_spi: ['esp', 0, 32],
  esp_seq_num: ['esp', 32, 32],
} as const;

const METADATA_FIELDS = {
  tag: ['tag', 32],
  mark: ['mark', 32],
  meta: ['meta', 32],
  meter_color: ['color', 2],
  hash_result: ['hash', 32],
  random: ['random', 16],
} as const satisfies Record<string, readonly [Metadata, number]>;

export type FieldId =
  keyof typeof HEADER_FIELDS | keyof typeof METADATA_FIELDS | 'start' | 'flex_item' | 'value' | 'pointer' | 'esp_proto';

export const FIELD_IDS = [
  'start',
  ...Object.keys(HEADER_FIELDS),
  ...Object.keys(METADATA_FIELDS),
  'flex_item',
  'value',
  'pointer',
  'esp_proto',
] as FieldId[];

export interface Selection {
  /** 0 and 1 are the outermost headers, and 2 those in the first tunnel. */
  readonly level: number;
  /** Which tag, or which MPLS label. */
  readonly tagIndex: number;
  /** Of a GENEVE option; or the id of a flex item. */
  readonly typeId: number;
  readonly class: number;
  readonly offset: number;
  readonly width: number;
}

/** `read` gives each by testpmd's name. */
export function readSelection(
  read: (name: 'level' | 'tag_index' | 'type_id' | 'class' | 'offset') => number,
  width: number,
): Selection {
  const [level, tagIndex, typeId] = [read('level'), read('tag_index'), read('type_id')];
  return { level, tagIndex, typeId, class: read('class'), offset: read('offset'), width };
}

/** The way to the outermost of some headers, where a pattern has shown it. */
export type KnownPath = (names: readonly string[]) => readonly Layer[] | undefined;

/** The layers that lead to a layer at a level. Inside a tunnel an Ethernet header is skipped if there is one. */
export function pathAtLevel(target: Layer, level: number): Layer[] {
  if (level > MAX_LEVEL) throw new ValueError(`has levels up to ${MAX_LEVEL}`);
  const own = [...layersBelow(target.headers[0]), target];
  if (level < 2) return own;
  const tunnels = Array.from({ length: level - 1 }, () => [ANY_IP, ANY_TUNNEL]).flat();
  return [ETHERNET, ...tunnels, ...(target.headers[0] === eth ? own : own.slice(1))];
}

/** The whole field's width, by which an immediate value is laid out. */
export function widthOf(id: FieldId, { offset, width }: Selection): number {
  if (id in METADATA_FIELDS) return 32;
  if (id === 'tcp_flags' && width > 8) return 9;
  return id in HEADER_FIELDS && id !== 'geneve_opt_data'
    ? HEADER_FIELDS[id as keyof typeof HEADER_FIELDS][2]
    : Math.ceil((offset + width) / 8) * 8;
}

function inHeader(header: Header, start: number, id: FieldId, selection: Selection, known?: KnownPath): Place {
  const { level, offset, width } = selection;
  const path =
    (level < 2 && known?.([header.name, ...(header.name === 'gtp' ? ['gtpu', 'gtpc'] : [])])) ||
    pathAtLevel(layer(header), level);
  const inside: Locator | undefined = id.startsWith('geneve_opt')
    ? { find: 'geneveOption', class: selection.class, type: selection.typeId }
    : id === 'gtp_psc_qfi'
      ? gtpPsc.locator
      : id === 'flex_item' && start + offset + width > header.size * 8
        ? { find: 'offset', by: { base: 0, terms: [] } }
        : undefined;
  if (!inside && start + offset + width > header.size * 8)
    throw new ValueError(`would run past the end of the ${header.name} header`);
  const layers = [...path, ...Array(id === 'mpls' ? selection.tagIndex : 0).fill(layer(mpls))];
  return {
    in: 'packet',
    layers,
    bits: { offset: start + offset, width, inside },
    guard: id === 'vlan_type' ? [...path, layer(vlan)] : undefined,
  };
}

export function placeOf(id: FieldId, selection: Selection, scope: Scope, known?: KnownPath): Place {
  const { level, tagIndex, offset, width } = selection;
  if (id === 'esp_proto')
    throw new ValueError('cannot use esp_proto: it is encrypted, and only a card that decrypts has it');
  if (id === 'value' || id === 'pointer') throw new ValueError(`needs a field here, not ${id}`);
  if (offset > 2 ** 21) throw new ValueError('has an offset outside any frame');
  if (id === 'start') {
    const size = Math.ceil(((offset % 8) + width) / 8);
    return {
      in: 'packet',
      layers: [placedBytes(size, { relative: false, offset: offset >> 3 })],
      bits: { offset: offset % 8, width },
    };
  }
  if (id === 'flex_item') return inHeader(scope.flexItem(selection.typeId).header, 0, id, selection, known);
  if (id in HEADER_FIELDS) {
    const [name, start, size] = HEADER_FIELDS[id as keyof typeof HEADER_FIELDS];
    if (tagIndex > (id === 'mpls' ? 15 : 0)) throw new ValueError(`has no ${id} with a tag index of ${tagIndex}`);
    return inHeader(
      headerNamed(name),
      start + size - (id === 'tcp_flags' ? widthOf(id, selection) : size),
      id,
      selection,
      known,
    );
  }
  const [member, size] = METADATA_FIELDS[id as keyof typeof METADATA_FIELDS];
  const index = member === 'tag' ? tagIndex || level : undefined;
  if (offset + width > size) throw new ValueError(`would run past the ${size} bits of ${id}`);
  if ((index ?? 0) >= TAGS) throw new ValueError(`has tags from 0 to ${TAGS - 1}`);
  return { in: 'metadata', member, index, shift: offset };
}
