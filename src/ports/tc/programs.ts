/** The small programs that join an interface to a TAP device. They need nothing that the kernel path does. */
import { Assembler, Place, R0, R1, R2, R3 } from '../../codegen/bpf/assembler.js';
import { HELPERS } from '../../codegen/bpf/natives.js';
import { SKB_CONSTANTS as K, SkbContext } from '../../linux/bpf/contexts.js';
import { loadProgram } from '../../linux/bpf/objects.js';

/** The mark of a packet that the rules have given to the host, on its second way through its interface's hook. */
const FOR_HOST = 0x7765_6972n;

function load(write: (assembler: Assembler, passed: Place) => void): number {
  const [assembler, passed] = [new Assembler(), new Place()];
  write(assembler, passed);
  assembler.place(passed);
  assembler.move(R0, BigInt(K.TC_ACT_UNSPEC));
  assembler.exit();
  return loadProgram({ hook: 'tc', instructions: assembler.finish().bytes });
}

function setMark(assembler: Assembler, mark: bigint): void {
  assembler.move(R2, mark);
  assembler.store(4, R1, SkbContext.mark.offset, R2);
}

/** `hookedHost` is the stack of an interface whose tc hook Weir has, and where it must not take the packet again. */
export type Destination = 'wire' | 'host' | 'hookedHost';

/** Sends every packet out of an interface, or up its stack. */
export const loadRedirect = (index: number, to: Destination): number =>
  load((assembler) => {
    if (to === 'hookedHost') setMark(assembler, FOR_HOST);
    assembler.move(R1, BigInt(index));
    assembler.move(R2, BigInt(to === 'wire' ? 0 : K.BPF_F_INGRESS));
    assembler.helper(HELPERS.redirect);
    assembler.exit();
  });

/** Drops all but the packets that came by an interface. */
export const loadGuard = (index: number): number =>
  load((assembler, passed) => {
    assembler.load(4, R2, R1, SkbContext.ingressIndex.offset);
    assembler.branch('eq', R2, BigInt(index), passed);
    assembler.move(R0, BigInt(K.TC_ACT_SHOT));
    assembler.exit();
  });

/**
 * Runs the first program of an array. The kernel empties that when Weir's descriptor of it closes, so a filter that outlives Weir passes
 * everything.
 */
export const loadEntry = (programs: number): number =>
  load((assembler, passed) => {
    const fresh = new Place();
    assembler.load(4, R2, R1, SkbContext.mark.offset);
    assembler.branch('ne', R2, FOR_HOST, fresh);
    setMark(assembler, 0n);
    assembler.jump(passed);
    assembler.place(fresh);
    assembler.map(R2, programs);
    assembler.move(R3, 0n);
    assembler.helper(HELPERS.tail_call);
  });
