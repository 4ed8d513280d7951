/** The XDP program that hands an interface's packets to AF_XDP sockets, loaded with bpf(2) and no library. */

import { bytes, layout } from '../../memory/layout.js';
import { check, libc, pack, SYSTEM_CALLS, withPointer } from '../libc.js';

export const BPF_CONSTANTS = {
  BPF_MAP_CREATE: 0,
  BPF_MAP_UPDATE_ELEM: 2,
  BPF_PROG_LOAD: 5,
  BPF_LINK_CREATE: 28,
  BPF_MAP_TYPE_XSKMAP: 17,
  BPF_PROG_TYPE_XDP: 6,
  BPF_XDP: 37,
  BPF_PSEUDO_MAP_FD: 1,
  BPF_FUNC_redirect_map: 51,
  BPF_F_XDP_HAS_FRAGS: 1 << 5,
  XDP_PASS: 2,
  XDP_FLAGS_SKB_MODE: 1 << 1,
  XDP_FLAGS_DRV_MODE: 1 << 2,
};
const K = BPF_CONSTANTS;

export const MapCreate = layout({ type: 'u32', keySize: 'u32', valueSize: 'u32', entries: 'u32' });
export const MapUpdate = layout({ map: 'u32', key: 'u64', value: 'u64', flags: 'u64' });
export const LinkCreate = layout({ program: 'u32', index: 'u32', attachType: 'u32', flags: 'u32' });
export const ProgramLoad = layout({
  type: 'u32',
  count: 'u32',
  instructions: 'u64',
  license: 'u64',
  log: bytes(16, 8),
  kernelVersion: 'u32',
  flags: 'u32',
  name: bytes(16),
  index: 'u32',
  attachType: 'u32',
});
const Instruction = layout({ code: 'u8', registers: 'u8', offset: 'u16', immediate: 'u32' });

export type AttachMode = 'native' | 'generic';

function bpf(command: number, attributes: Buffer, step: string): number {
  return check(libc.syscallWith(SYSTEM_CALLS.bpf, command, attributes, attributes.length), step);
}

/** return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS): a queue without a socket keeps its traffic. */
function redirect(map: number): Buffer {
  const RX_QUEUE_INDEX = 16;
  const instruction = (code: number, to = 0, from = 0, offset = 0, immediate = 0): Buffer =>
    pack(Instruction, { code, registers: to | (from << 4), offset, immediate });
  return Buffer.concat([
    instruction(0x61, 2, 1, RX_QUEUE_INDEX), // r2 = *(u32 *)(r1 + 16)
    instruction(0x18, 1, K.BPF_PSEUDO_MAP_FD, 0, map), // r1 = map, in two halves
    instruction(0x00),
    instruction(0xb7, 3, 0, 0, K.XDP_PASS), // r3 = XDP_PASS
    instruction(0x85, 0, 0, 0, K.BPF_FUNC_redirect_map), // call
    instruction(0x95), // exit
  ]);
}

function load(code: Buffer, fragments: boolean): number {
  return withPointer(Buffer.concat([code, Buffer.from('MIT\0')]), (instructions) => {
    const attributes = pack(ProgramLoad, {
      type: K.BPF_PROG_TYPE_XDP,
      count: code.length / Instruction.SIZE,
      instructions,
      license: instructions + BigInt(code.length),
      flags: fragments ? K.BPF_F_XDP_HAS_FRAGS : 0,
      name: Buffer.from('weir'),
      attachType: K.BPF_XDP,
    });
    return bpf(K.BPF_PROG_LOAD, attributes, 'loading the XDP program');
  });
}

/** Attached by a link that is not pinned, so it leaves the interface when the process ends, however it ends. */
export class XdpProgram {
  private readonly descriptors: number[] = [];
  private readonly map: number;

  /** It never replaces another program. `fragments` lets it see frames that span several buffers. */
  constructor(
    interfaceIndex: number,
    readonly mode: AttachMode,
    maxQueues = 1024,
    readonly fragments = false,
  ) {
    const keep = (fd: number): number => this.descriptors[this.descriptors.push(fd) - 1];
    try {
      const map = pack(MapCreate, { type: K.BPF_MAP_TYPE_XSKMAP, keySize: 4, valueSize: 4, entries: maxQueues });
      this.map = keep(bpf(K.BPF_MAP_CREATE, map, 'creating the socket map'));
      const program = keep(load(redirect(this.map), fragments));
      const flags = mode === 'native' ? K.XDP_FLAGS_DRV_MODE : K.XDP_FLAGS_SKB_MODE;
      const link = pack(LinkCreate, { program, index: interfaceIndex, attachType: K.BPF_XDP, flags });
      keep(bpf(K.BPF_LINK_CREATE, link, `attaching the XDP program in ${mode} mode`));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Sends a queue's packets to a socket that is bound to it. */
  steer(queue: number, socket: number): void {
    withPointer(new Uint32Array(Uint32Array.of(queue, socket).buffer), (key) =>
      bpf(
        K.BPF_MAP_UPDATE_ELEM,
        pack(MapUpdate, { map: this.map, key, value: key + 4n }),
        'adding a socket to the map',
      ),
    );
  }

  close(): void {
    for (const fd of this.descriptors.splice(0).reverse()) libc.close(fd);
  }
}
