/** Carries marks of congestion into tunnels and out of them (RFC 6040). */

import type { I32 } from '../../codegen/expression.js';
import type { FunctionBuilder, Local } from '../../codegen/function.js';
import { ANY_IP } from '../../protocol/catalogue.js';
import type { Bits, Header } from '../../protocol/header.js';
import { adjustChecksum, changeOf } from '../packet/checksums.js';
import { readBits, writeBits } from '../packet/fields.js';
import { beforeIp } from '../packet/ip.js';
import type { Position } from '../packet/position.js';
import type { PacketEditor } from './packet-editor.js';

const Ecn = { notCapable: 0, capable1: 1, capable0: 2, congested: 3 };

const ecnOf = (f: FunctionBuilder, header: Header, start: I32): Local =>
  f.let('ecn', readBits(f, start, header.ecn as Bits));

function setEcn(f: FunctionBuilder, { ecn, checksum }: Header, start: I32, value: I32): void {
  const write = (): void => writeBits(f, start, ecn as Bits, value);
  if (checksum) adjustChecksum(f, start, checksum, changeOf(f, start, ecn as Bits, write));
  else write();
}

function withIp(frame: Position, body: (header: Header, start: I32) => void): void {
  frame.ifNext([...beforeIp(frame), ANY_IP], (ip) => ip.each((header) => body(header, ip.start)));
}

/** The field of the packet that is about to be wrapped. */
export function innerEcn(frame: Position): I32 {
  const ecn = frame.f.let('innerEcn', Ecn.notCapable);
  withIp(frame, (header, start) => ecn.set(ecnOf(frame.f, header, start)));
  return ecn;
}

/** The normal mode of section 4.1, for a new header whose definition leaves the field at 0. */
export function copyEcn(f: FunctionBuilder, header: Header, start: I32, inner: I32): void {
  f.if(inner, () => f.if(ecnOf(f, header, start).isZero(), () => setEcn(f, header, start, inner)));
}

/** Adds a header that is being removed to `marks`. Only the two odd values can change the inner packet, and 3 outweighs 1. */
export function noteMarks(ip: Position, marks: Local): void {
  ip.each((header) => {
    const ecn = ecnOf(ip.f, header, ip.start);
    marks.set(marks.or(ecn.mul(ecn.and(1))));
  });
}

/** Figure 4 of section 4.2. A sender that cannot understand a mark learns of the congestion from the loss. */
export function applyMarks(editor: PacketEditor, marks: I32): void {
  const { f } = editor;
  f.if(marks, () =>
    withIp(editor.frame(), (header, start) => {
      const [inner, isCongested] = [ecnOf(f, header, start), marks.eq(Ecn.congested)];
      editor.abandonIf(isCongested.and(inner.eq(Ecn.notCapable)), 'ecn');
      f.if(inner.eq(Ecn.capable0).or(isCongested.and(inner.eq(Ecn.capable1))), () => setEcn(f, header, start, marks));
    }),
  );
}
