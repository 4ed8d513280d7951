/** A PDP context for the kernel's GTP device. `ip` cannot make one, so this speaks generic netlink (linux/gtp.h). */
import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { inNamespace } from '../../../src/linux/interface.js';
import { check, libc } from '../../../src/linux/libc.js';

const [AF_NETLINK, SOCK_RAW, NETLINK_GENERIC] = [16, 3, 16];
const [NLM_F_REQUEST, NLM_F_ACK] = [1, 4];
const [GENL_ID_CTRL, CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME] = [16, 3, 1, 2];
const GTP_CMD_NEWPDP = 0;
const GTPA = { LINK: 1, VERSION: 2, PEER_ADDRESS: 4, MS_ADDRESS: 5, I_TEI: 8, O_TEI: 9 };
const [NLMSG_HDRLEN, GENL_HDRLEN] = [16, 4];

const u16 = (...values) => Buffer.from(Uint16Array.from(values).buffer);
const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const address = (text) => Buffer.from(text.split('.').map(Number));
const aligned = (length) => (length + 3) & ~3;
const attribute = (type, value) => Buffer.concat([u16(4 + value.length, type), value], aligned(4 + value.length));

/** Returns the first reply, without its netlink header. */
function request(socket, family, flags, command, attributes) {
  const body = Buffer.concat([u32(command), ...attributes]);
  writeSync(
    socket,
    Buffer.concat([u32(NLMSG_HDRLEN + body.length), u16(family, NLM_F_REQUEST | flags), u32(0, 0), body]),
  );
  const reply = Buffer.alloc(4096);
  return reply.subarray(NLMSG_HDRLEN, readSync(socket, reply));
}

function familyId(socket, name) {
  const reply = request(socket, GENL_ID_CTRL, 0, CTRL_CMD_GETFAMILY, [
    attribute(CTRL_ATTR_FAMILY_NAME, Buffer.from(`${name}\0`)),
  ]);
  let at = GENL_HDRLEN;
  while (reply.readUInt16LE(at + 2) !== CTRL_ATTR_FAMILY_ID) at += aligned(reply.readUInt16LE(at));
  return reply.readUInt16LE(at + 4);
}

export function addPdpContext(lab, side, device, { peer, phone, incoming, outgoing }) {
  const namespace = openSync(`/run/netns/${lab.namespace(side)}`, 'r');
  const socket = inNamespace(namespace, () => check(libc.socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC), 'netlink'));
  try {
    const error = request(socket, familyId(socket, 'gtp'), NLM_F_ACK, GTP_CMD_NEWPDP, [
      attribute(GTPA.LINK, u32(Number.parseInt(lab.run(side, `ip link show ${device}`), 10))),
      attribute(GTPA.VERSION, u32(1)),
      attribute(GTPA.PEER_ADDRESS, address(peer)),
      attribute(GTPA.MS_ADDRESS, address(phone)),
      attribute(GTPA.I_TEI, u32(incoming)),
      attribute(GTPA.O_TEI, u32(outgoing)),
    ]).readInt32LE();
    if (error) throw new Error(`the kernel refused the PDP context with errno ${-error}`);
  } finally {
    closeSync(socket);
    closeSync(namespace);
  }
}
