/** The least type information by which the verifier knows a program's subprograms to be global (Documentation/bpf/btf.rst). */
import { layout } from '../../memory/layout.js';

export const BTF_CONSTANTS = {
  BTF_MAGIC: 0xeb9f,
  BTF_VERSION: 1,
  BTF_KIND_INT: 1,
  BTF_KIND_FUNC: 12,
  BTF_KIND_FUNC_PROTO: 13,
  BTF_FUNC_GLOBAL: 1,
};
const K = BTF_CONSTANTS;

export const FunctionInfo = layout({ at: 'u32', type: 'u32' });

export interface ProgramFunction {
  readonly title: string;
  /** Its first instruction. */
  readonly at: number;
  /** They are integers, and so is its result. */
  readonly parameters: number;
}

const words = (values: readonly number[]): Buffer => Buffer.from(Uint32Array.from(values).buffer);

/** Type 1 is the integer. Each function then has a prototype and itself. */
export function describeFunctions(functions: readonly ProgramFunction[]): { types: Buffer; infos: Buffer } {
  let strings = '\0';
  const name = (text: string): number => {
    strings += `${text}\0`;
    return strings.length - text.length - 1;
  };
  const [integer, parameter] = [name('long'), name('value')];
  const types = words([
    ...[integer, K.BTF_KIND_INT << 24, 8, 64],
    ...functions.flatMap(({ title, parameters }, n) => [
      ...[0, (K.BTF_KIND_FUNC_PROTO << 24) | parameters, 1, ...Array(parameters).fill([parameter, 1]).flat()],
      ...[name(title), (K.BTF_KIND_FUNC << 24) | (n > 0 ? K.BTF_FUNC_GLOBAL : 0), 2 + 2 * n],
    ]),
  ]);
  const header = words([K.BTF_MAGIC | (K.BTF_VERSION << 16), 24, 0, types.length, types.length, strings.length]);
  return {
    types: Buffer.concat([header, types, Buffer.from(strings)]),
    infos: words(functions.flatMap(({ at }, n) => [at, 3 + 2 * n])),
  };
}
