/** Maps, programs and links, made with bpf(2) and no library. Each is a descriptor, and nothing is pinned. */
import { INSTRUCTION_SIZE } from '../../codegen/bpf/assembler.js';
import { bytes, layout } from '../../memory/layout.js';
import { check, libc, pack, SYSTEM_CALLS, SystemError, withPointer } from '../libc.js';
import { describeFunctions, FunctionInfo, type ProgramFunction } from './btf.js';

export const BPF_CONSTANTS = {
  BPF_MAP_CREATE: 0,
  BPF_MAP_UPDATE_ELEM: 2,
  BPF_PROG_LOAD: 5,
  BPF_BTF_LOAD: 18,
  BPF_LINK_CREATE: 28,
  BPF_LINK_UPDATE: 29,
  BPF_MAP_TYPE_ARRAY: 2,
  BPF_MAP_TYPE_PROG_ARRAY: 3,
  BPF_MAP_TYPE_XSKMAP: 17,
  BPF_F_MMAPABLE: 1 << 10,
  BPF_PROG_TYPE_SCHED_CLS: 3,
  BPF_PROG_TYPE_XDP: 6,
  BPF_XDP: 37,
  BPF_TCX_INGRESS: 46,
  BPF_TCX_EGRESS: 47,
  BPF_F_XDP_HAS_FRAGS: 1 << 5,
  XDP_FLAGS_SKB_MODE: 1 << 1,
  XDP_FLAGS_DRV_MODE: 1 << 2,
};
const K = BPF_CONSTANTS;

export const MapCreate = layout({ type: 'u32', keySize: 'u32', valueSize: 'u32', entries: 'u32', flags: 'u32' });
export const MapUpdate = layout({ map: 'u32', key: 'u64', value: 'u64', flags: 'u64' });
export const LinkCreate = layout({ program: 'u32', index: 'u32', attachType: 'u32', flags: 'u32' });
export const LinkUpdate = layout({ link: 'u32', program: 'u32' });
export const BtfLoad = layout({ btf: 'u64', log: 'u64', size: 'u32' });
export const ProgramLoad = layout({
  type: 'u32',
  count: 'u32',
  instructions: 'u64',
  license: 'u64',
  logLevel: 'u32',
  logSize: 'u32',
  log: 'u64',
  kernelVersion: 'u32',
  flags: 'u32',
  name: bytes(16),
  index: 'u32',
  attachType: 'u32',
  btf: 'u32',
  functionInfoSize: 'u32',
  functionInfo: 'u64',
  functionCount: 'u32',
});

const LOG_SIZE = 2 ** 22;

function bpf(command: number, attributes: Buffer, step: string): number {
  return check(libc.syscallWith(SYSTEM_CALLS.bpf, command, attributes, attributes.length), step);
}

/** An array whose entries are the descriptors of sockets or programs. */
export function createTable(type: number, entries: number, step: string): number {
  return bpf(K.BPF_MAP_CREATE, pack(MapCreate, { type, keySize: 4, valueSize: 4, entries }), step);
}

export function setEntry(map: number, index: number, fd: number, step: string): void {
  withPointer(new Uint32Array(Uint32Array.of(index, fd).buffer), (key) =>
    bpf(K.BPF_MAP_UPDATE_ELEM, pack(MapUpdate, { map, key, value: key + 4n }), step),
  );
}

/** An array with one value, which can be mapped. All its pages are committed at once. */
export function createMemory(size: number): number {
  const attributes = { type: K.BPF_MAP_TYPE_ARRAY, keySize: 4, valueSize: size, entries: 1, flags: K.BPF_F_MMAPABLE };
  return bpf(K.BPF_MAP_CREATE, pack(MapCreate, attributes), `creating a map of ${Math.ceil(size / 2 ** 20)} MB`);
}

export interface ProgramSource {
  readonly hook: 'xdp' | 'tc';
  readonly instructions: Buffer;
  /** Needed if there are subprograms. */
  readonly functions?: readonly ProgramFunction[];
  /** For XDP: it may see frames that span several buffers. */
  readonly fragments?: boolean;
}

export class VerifierError extends SystemError {
  constructor(
    { step, errno }: SystemError,
    readonly log: string,
  ) {
    super(step, errno);
    const [verdict] = log
      .split('\n')
      .filter((line) => line && !/^(processed|verification time|stack depth)/.test(line))
      .slice(-1);
    if (verdict) this.message += `: ${verdict}`;
  }
}

export function loadProgram({ hook, instructions, functions = [], fragments }: ProgramSource): number {
  const { types, infos } = describeFunctions(functions);
  const btf =
    functions.length > 1
      ? withPointer(types, (pointer) =>
          bpf(K.BPF_BTF_LOAD, pack(BtfLoad, { btf: pointer, size: types.length }), 'loading BTF'),
        )
      : 0;
  const load = (logSize: number): number => {
    const memory = Buffer.concat(
      [instructions, infos, Buffer.from('MIT\0')],
      instructions.length + infos.length + 4 + logSize,
    );
    const log = memory.subarray(memory.length - logSize);
    const attributes = (start: bigint): Buffer =>
      pack(ProgramLoad, {
        ...(hook === 'xdp'
          ? { type: K.BPF_PROG_TYPE_XDP, attachType: K.BPF_XDP }
          : { type: K.BPF_PROG_TYPE_SCHED_CLS }),
        ...(btf > 0 && {
          btf,
          functionInfoSize: FunctionInfo.SIZE,
          functionInfo: start + BigInt(instructions.length),
          functionCount: functions.length,
        }),
        ...(logSize > 0 && { logLevel: 1, logSize, log: start + BigInt(memory.length - logSize) }),
        count: instructions.length / INSTRUCTION_SIZE,
        instructions: start,
        license: start + BigInt(instructions.length + infos.length),
        flags: fragments ? K.BPF_F_XDP_HAS_FRAGS : 0,
        name: Buffer.from('weir'),
      });
    try {
      return withPointer(memory, (start) =>
        bpf(K.BPF_PROG_LOAD, attributes(start), `loading the ${hook === 'xdp' ? 'XDP' : hook} program`),
      );
    } catch (error) {
      if (!(error instanceof SystemError) || error.is('EPERM')) throw error;
      // A log slows the verifier, so it is asked for only now. A signal interrupts the verifier too.
      if (error.is('EAGAIN')) return load(logSize);
      if (logSize === 0) return load(LOG_SIZE);
      throw new VerifierError(error, log.toString('latin1', 0, log.indexOf(0)));
    }
  };
  try {
    return load(0);
  } finally {
    if (btf > 0) libc.close(btf);
  }
}

export function createLink(program: number, index: number, attachType: number, flags: number, step: string): number {
  return bpf(K.BPF_LINK_CREATE, pack(LinkCreate, { program, index, attachType, flags }), step);
}

/** In one step. The old program may still be finishing a packet afterwards. */
export function replaceProgram(link: number, program: number): void {
  bpf(K.BPF_LINK_UPDATE, pack(LinkUpdate, { link, program }), 'replacing a program');
}
