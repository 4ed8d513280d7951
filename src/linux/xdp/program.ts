/** The XDP program that hands an interface's packets to AF_XDP sockets. */

import { Assembler, R1, R2, R3 } from '../../codegen/bpf/assembler.js';
import { HELPERS } from '../../codegen/bpf/natives.js';
import { XDP_VERDICTS, XdpContext } from '../bpf/contexts.js';
import { createLink, createTable, BPF_CONSTANTS as K, loadProgram, replaceProgram, setEntry } from '../bpf/objects.js';
import { libc } from '../libc.js';

export type AttachMode = 'native' | 'generic';

/** A queue without a socket keeps its traffic. */
function redirect(map: number): Buffer {
  const assembler = new Assembler();
  assembler.load(4, R2, R1, XdpContext.queue.offset);
  assembler.map(R1, map);
  assembler.move(R3, BigInt(XDP_VERDICTS.XDP_PASS));
  assembler.helper(HELPERS.redirect_map);
  assembler.exit();
  return assembler.finish().bytes;
}

/** Attached by a link that is not pinned, so it leaves the interface when the process ends, however it ends. */
export class XdpProgram {
  /** @internal The descriptor of the sockets' map. */
  readonly map: number;
  private readonly descriptors: number[] = [];
  private readonly program: number;
  private readonly link: number;

  /** It never replaces another program. `fragments` lets it see frames that span several buffers. */
  constructor(
    interfaceIndex: number,
    readonly mode: AttachMode,
    maxQueues = 1024,
    readonly fragments = false,
  ) {
    const keep = (fd: number): number => this.descriptors[this.descriptors.push(fd) - 1];
    try {
      this.map = keep(createTable(K.BPF_MAP_TYPE_XSKMAP, maxQueues, 'creating the socket map'));
      this.program = keep(loadProgram({ hook: 'xdp', instructions: redirect(this.map), fragments }));
      const flags = mode === 'native' ? K.XDP_FLAGS_DRV_MODE : K.XDP_FLAGS_SKB_MODE;
      this.link = keep(
        createLink(this.program, interfaceIndex, K.BPF_XDP, flags, `attaching the XDP program in ${mode} mode`),
      );
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Sends a queue's packets to a socket that is bound to it. */
  steer(queue: number, socket: number): void {
    setEntry(this.map, queue, socket, 'adding a socket to the map');
  }

  /** @internal Puts another program in its place, or without one goes back. */
  run(program = this.program): void {
    replaceProgram(this.link, program);
  }

  close(): void {
    for (const fd of this.descriptors.splice(0).reverse()) libc.close(fd);
  }
}
