/** Finds the packet inside a tunnel of any known kind, for what names a level and not the headers. */
import { ANY_IP, ETHERNET, layer } from '../protocol/catalogue.js';
import { BRIDGED_ETHERNET } from '../protocol/headers/ethernet.js';
import { geneve } from '../protocol/headers/geneve.js';
import { gre } from '../protocol/headers/gre.js';
import { gtpu } from '../protocol/headers/gtp.js';
import { mpls } from '../protocol/headers/others.js';
import { l2tpv2, ppp } from '../protocol/headers/ppp.js';
import { udp } from '../protocol/headers/transport.js';
import { vxlan, vxlanGpe } from '../protocol/headers/vxlan.js';
import type { I32 } from '../wasm/expression.js';
import type { Label, Local } from '../wasm/function.js';
import type { Cursor, Position } from './position.js';

/** Runs `found` with the IP or Ethernet header that follows a tunnel's own, after setting `etherType` to say which. */
function payloadOf(tunnel: Position, etherType: Local, found: (inner: Position) => void): void {
  // Under MPLS an Ethernet frame is what is left when the payload does not look like IP.
  tunnel.ifNext([layer(...ANY_IP.headers, ...ETHERNET.headers)], (inner) => {
    inner.each((header) => etherType.set(header.selectedBy.ethertype?.[0] ?? BRIDGED_ETHERNET));
    found(inner);
  });
}

/** From an IP header, fills the cursor for ANY_TUNNEL. Returns the EtherType of the inner packet. */
export function crossTunnel(ip: Position, cursor: Cursor, miss: Label): I32 {
  const { f } = ip;
  const etherType = f.let('innerType', 0);
  f.block((crossed) => {
    const leave = (kind: number, carrier: Position, last: Position): void =>
      payloadOf(last, etherType, (inner) => {
        cursor.kind.set(kind);
        cursor.start.set(carrier.start);
        cursor.after.set(inner.start);
        cursor.end.set(last.end);
        crossed.go();
      });
    ip.ifNext([layer(udp)], (carrier) => {
      carrier.ifNext([layer(vxlan, geneve, gtpu, vxlanGpe, mpls)], (tunnel) => leave(1, carrier, tunnel));
      carrier.ifNext([layer(l2tpv2), layer(ppp)], (tunnel) => leave(1, carrier, tunnel));
    });
    ip.ifNext([layer(gre)], (carrier) => {
      leave(2, carrier, carrier);
      carrier.ifNext([layer(mpls)], (label) => leave(2, carrier, label));
    });
    leave(0, ip, ip);
    miss.go();
  });
  return etherType;
}
