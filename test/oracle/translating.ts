/** RFC 7915. It takes a packet apart, and builds the other version's afresh. */
import { be16, be32, checksum, ipv4, ipv6, join, raw } from '../../tools/packets.js';
import { fragment6 } from '../support/traffic.js';
import { addressesOf, u16 } from './headers.js';
import { compensate, contentsOf, endPoints, headerAt, isSummed, lastStopOfIpv4, sum, upperChecksum } from './ip.js';

export class Refusal extends Error {}

function refuseIf(condition, reason = 'untranslatable') {
  if (condition) throw new Refusal(reason);
}

const ECHOES = { ipv4: { 8: 128, 0: 129 }, ipv6: { 128: 8, 129: 0 } };
const mapped = (address) => `64:ff9b::${(address >>> 16).toString(16)}:${(address & 0xffff).toString(16)}`;
const pseudoHeader = (addresses, protocol, length) =>
  protocol === 1 ? [] : join(addresses, [0, protocol], be32(length));

function takeApart(bytes, ip) {
  const four = ip.name === 'ipv4';
  const { protocol, at, offset, more, extensions, isCut } = contentsOf(bytes, ip);
  const fragment = extensions.find(({ type }) => type === 44);
  refuseIf(isCut || (fragment && fragment !== extensions.at(-1)) || (four && lastStopOfIpv4(bytes, ip)));
  refuseIf(extensions.some((each) => each.type === 51 || (each.type === 43 && bytes[each.at + 3] > 0)));
  refuseIf([0, 2, 43, 44, 51, 60, 89, 103, 112, 135, four ? 58 : 1].includes(protocol));
  const isIcmp = protocol === (four ? 1 : 58);
  refuseIf(isIcmp && (offset || more || at + 8 > ip.end));
  const [src, dst] = [1, 2].map((n) => addressesOf(bytes, ip).readUInt32BE(n * (four ? 4 : 16) - 4));
  return {
    ...{
      four,
      src,
      dst,
      protocol,
      offset,
      more,
      isIcmp,
      length: ip.limit - at,
      body: join(bytes.subarray(at, ip.end)),
    },
    isEcho: isIcmp && bytes[at] in ECHOES[ip.name],
    isFragment: four ? Boolean(offset || more) : Boolean(fragment),
    id: four ? u16(bytes, ip.at + 4) : fragment ? u16(bytes, fragment.at + 6) : 0,
    tos: four ? bytes[ip.at + 1] : (u16(bytes, ip.at) >> 4) & 0xff,
    ttl: bytes[ip.at + (four ? 8 : 7)],
    addresses: endPoints(bytes, ip),
  };
}

/** The other version's packet, whose checksum above IP is as right or wrong as it was unless it is made `afresh`. */
function rebuild(parts, afresh) {
  const { four, src, dst, offset, more, isIcmp, isFragment, id, tos, ttl, length, body } = parts;
  const protocol = isIcmp ? (four ? 58 : 1) : parts.protocol;
  const room = raw(Buffer.alloc(length), { protocol });
  const flags = isFragment ? (more ? 0x2000 : 0) + offset / 8 : length > 1240 ? 0x4000 : 0;
  const whole = four
    ? ipv6(
        { src: mapped(src), dst: mapped(dst), tos, ttl },
        isFragment ? fragment6(offset, Number(more), room, id) : room,
      )
    : ipv4({ src, dst, tos, ttl, id, fragment: flags }, room);
  const at = whole.bytes().length - length;
  const bytes = join(whole.bytes().subarray(0, at), body);
  const ip = {
    name: four ? 'ipv6' : 'ipv4',
    at: 0,
    size: four ? 40 : 20,
    end: bytes.length,
    offset: four ? 0 : offset,
  };
  const covered = !isIcmp && u16(body, 4) >= 8 ? Math.min(length, u16(body, 4)) : length;
  const total = () => join(pseudoHeader(addressesOf(bytes, ip), protocol, covered), bytes.subarray(at, at + covered));
  if (afresh) bytes.writeUInt16BE(checksum(total()) || (isIcmp ? 0 : 0xffff), at + (isIcmp ? 2 : 6));
  else if (isIcmp) {
    bytes[at] = ECHOES[four ? 'ipv4' : 'ipv6'][body[0]];
    compensate(
      bytes,
      { at: at + 2, zero: 0 },
      sum(join(pseudoHeader(parts.addresses, parts.protocol, length), body)),
      sum(total()),
    );
  } else {
    const above = upperChecksum(bytes, ip);
    if (above) compensate(bytes, above, sum(parts.addresses), sum(addressesOf(bytes, ip)));
  }
  return bytes;
}

/** Sections 4.2 and 5.2: the new type, code and second word. */
function newError({ four, body }, quoted) {
  const [type, code, rest] = [body[0], body[1], body.readUInt32BE(4)];
  const pointed = (fields, pointer) => fields[pointer] ?? refuseIf(true);
  if (four) {
    if (type === 11) return [3, code, 0];
    if (type === 12 && (code === 0 || code === 2))
      return [4, 0, pointed([0, 1, 4, 4, ...Array(4), 7, 6, ...Array(2), 8, 8, 8, 8, 24, 24, 24, 24], body[4])];
    refuseIf(type !== 3 || code === 14 || code > 15);
    const mtu =
      rest & 0xffff || [32000, 17914, 8166, 4352, 2002, 1492, 0].find((plateau) => plateau < quoted.length + 20);
    const special = { 2: [4, 1, 6], 3: [1, 4, 0], 4: [2, 0, Math.max(1280, mtu + 20)] }[code];
    return special ?? [1, [9, 10, 13, 15].includes(code) ? 1 : 0, 0];
  }
  if (type === 1) return [3, pointed([1, 10, 1, 1, 3], code), 0];
  if (type === 2) return [3, 4, Math.min(0xffff, Math.max(68, rest - (quoted.isFragment ? 28 : 20)))];
  if (type === 3) return [11, code, 0];
  refuseIf(type !== 4 || code > 1);
  return code
    ? [3, 2, 0]
    : [12, 0, pointed([0, 1, ...Array(2), 2, 2, 9, 8, ...Array(16).fill(12), ...Array(16).fill(16)], rest) << 24];
}

const QUOTE_LENGTH = { true: { types: [3, 11, 12], at: 5, unit: 4 }, false: { types: [1, 3], at: 4, unit: 8 } };

function translateError(parts) {
  const { four, body, length } = parts;
  refuseIf(body.length !== length || sum(join(pseudoHeader(parts.addresses, parts.protocol, length), body)) !== 0);
  const [old, target] = [QUOTE_LENGTH[four], QUOTE_LENGTH[!four]];
  const stated = old.types.includes(body[0]) ? body[old.at] * old.unit : 0;
  const end = stated >= 128 && 8 + stated < length ? 8 + stated : length;
  const ip = headerAt(body, 8, end, four ? 'ipv4' : 'ipv6');
  refuseIf(!ip);
  const quoted = takeApart(body, ip);
  refuseIf(quoted.isIcmp && !quoted.isEcho);
  const [type, code, rest] = newError(parts, quoted);
  const [header, quote] = [join([type, code, 0, 0], be32(rest)), join(rebuild(quoted), body.subarray(ip.end, end))];
  if (end === length || !target.types.includes(type)) return join(header, quote);
  const size = Math.max(128, Math.min(quote.length, 255 * target.unit) & -target.unit);
  header[target.at] = size / target.unit;
  return join(header, Buffer.concat([quote], size), body.subarray(end));
}

/** The bytes from the EtherType on. `identify` gives the next identification. */
export function translated(bytes, ip, identify) {
  const source = addressesOf(bytes, ip).toString('hex', 0, ip.name === 'ipv4' ? 4 : 16);
  refuseIf(ip.limit > bytes.length + (bytes.missing ?? 0) || /^(0{8}|7f.{6}|0{31}[01])$/.test(source));
  refuseIf(ip.name === 'ipv4' && u16(bytes, ip.at + 2) && !isSummed(bytes, ip));
  const parts = takeApart(bytes, ip);
  const { four, protocol, offset, body } = parts;
  const lacksChecksum = four && protocol === 17 && !offset && body.length >= 8 && !u16(body, 6);
  refuseIf(lacksChecksum && (parts.more || body.length < parts.length));
  refuseIf(parts.length + offset > 0xffff - 20, 'too-big');
  const isError = parts.isIcmp && !parts.isEcho;
  if (isError) {
    parts.body = translateError(parts).subarray(0, four ? 1240 : undefined);
    parts.length = parts.body.length;
  }
  if (!four && !parts.isFragment) parts.id = identify();
  const rest = join(
    be16(four ? 0x86dd : 0x0800),
    rebuild(parts, isError || lacksChecksum),
    isError ? [] : bytes.subarray(ip.end),
  );
  return Object.assign(rest, { missing: isError ? 0 : bytes.missing });
}
