/**
 * For each byte of input, what each of its 256 values adds to the Toeplitz hash: the XOR of the 32 bits of key that
 * start at each of its set bits. A key that is too short for the input starts again.
 */
export function toeplitzTable(key: Uint8Array, inputSize: number): Uint32Array {
  const table = new Uint32Array(inputSize * 256);
  for (let place = 0; place < inputSize; place++) {
    const window = [0, 1, 2, 3, 4].reduce((sum, n) => sum * 256 + key[(place + n) % key.length], 0);
    for (let value = 1; value < 256; value++) {
      const lowest = value & -value;
      table[place * 256 + value] = table[place * 256 + value - lowest] ^ (window / (2 * lowest));
    }
  }
  return table;
}
