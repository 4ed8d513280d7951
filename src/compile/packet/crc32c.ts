/** Code for SCTP's checksum (RFC 9260, appendix A). A CRC is a polynomial whose highest bit stands for x^0. */

import { i32, load8, load32, select } from '../../codegen/expression.js';
import { subroutine } from '../../codegen/function.js';
import { ROOT, Root } from '../../memory/root.js';
import { CASTAGNOLI } from '../../protocol/crc.js';

const X_TO_THE_8 = 2 ** 23;

export const crc32c = subroutine('crc32c', ['start', 'end'], (f, start, end) => {
  const crc = f.let('crc', -1);
  f.for(start, end, 1, (at) =>
    crc.set(load32(crc.xor(load8(at)).and(0xff).shl(2), ROOT + Root.crc32c.offset).xor(crc.shr(8))),
  );
  return crc.not();
});

const multiply = subroutine('multiply', ['a', 'b'], (f, a, b) => {
  const product = f.let('product', 0);
  f.while(
    a,
    () => {
      product.set(product.xor(b.and(a.shrSigned(31))));
      b.set(b.shr(1).xor(select(b.and(1), i32(CASTAGNOLI), 0)));
      a.set(a.shl(1));
    },
    32,
  );
  return product;
});

/**
 * The bits of a CRC that flip when these bits of a word do, `distance` bytes before the end of what it covers. A CRC is
 * linear, so this needs none of the other bytes, and a wrong CRC stays wrong.
 */
export const crcChange = subroutine('crcChange', ['flipped', 'distance'], (f, flipped, distance) => {
  const power = f.let('power', X_TO_THE_8);
  f.while(
    distance,
    () => {
      f.if(distance.and(1), () => flipped.set(multiply(f, power, flipped)));
      power.set(multiply(f, power, power));
      distance.set(distance.shr(1));
    },
    16,
  );
  return flipped;
});
