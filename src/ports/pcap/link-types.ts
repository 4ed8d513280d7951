/** Gives the packets of other link layers an Ethernet header. The numbers are tcpdump.org's LINKTYPE values. */

export const LINKTYPE_ETHERNET = 1;

export const READABLE_TYPES = 'only Ethernet, Linux cooked, loopback and raw IP captures can be read';

/** Linux's own numbers for frames that had a length in the place of an EtherType: raw 802.3, and 802.2 LLC. */
const WITH_LENGTH = [1, 4];
const LONGEST_802_3 = 1500;

export interface LinkType {
  /** Bytes of the link's own header, which an Ethernet header replaces. */
  readonly size: number;
  /** Fills in a zeroed Ethernet header. The packet has at least `size` bytes, and had `payload` more on the wire. */
  describe(packet: Uint8Array, ethernet: Uint8Array, payload: number): void;
}

function byIpVersion(size: number): LinkType {
  return {
    size,
    describe: (packet, ethernet) => ethernet.set(packet[size] >> 4 === 6 ? [0x86, 0xdd] : [0x08, 0x00], 12),
  };
}

/** A cooked header has the sender's address and the EtherType. */
function cooked(size: number, protocol: number, addressLength: number, address: number): LinkType {
  return {
    size,
    describe(packet, ethernet, payload) {
      if (packet[addressLength] === 6) ethernet.set(packet.subarray(address, address + 6), 6);
      const given = (packet[protocol] << 8) | packet[protocol + 1];
      const type = WITH_LENGTH.includes(given) ? Math.min(payload, LONGEST_802_3) : given;
      ethernet.set([type >> 8, type & 0xff], 12);
    },
  };
}

const RAW_IP = byIpVersion(0);
const BSD_LOOPBACK = byIpVersion(4);

export const OTHER_LINK_TYPES: ReadonlyMap<number, LinkType> = new Map([
  [0, BSD_LOOPBACK],
  [12, RAW_IP],
  [14, RAW_IP],
  [101, RAW_IP],
  [108, BSD_LOOPBACK],
  [113, cooked(16, 14, 5, 6)],
  [228, RAW_IP],
  [229, RAW_IP],
  [276, cooked(20, 0, 11, 12)],
]);
