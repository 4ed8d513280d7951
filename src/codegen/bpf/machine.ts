/**
 * How the one memory of the intermediate form is laid over BPF maps.
 *
 * Each CPU has a _frame_, which the code always finds at one address. It holds the CPU's variables and, at its end, a copy of the
 * packet's first bytes. All other addresses are those of the shared memory, whose _regions_ are array maps. Every access is checked,
 * and code that strays outside a region or past the copied bytes gives up. So nothing that a generator writes can be refused as unsafe.
 */

export const FRAME_SIZE = 2 ** 15;
/** A record may reach this far past the address that was checked. */
export const RECORD_REACH = 2 ** 15;

export interface Region {
  /** The descriptor of an array map with one value. */
  readonly map: number;
  readonly start: number;
  readonly size: number;
}

export interface Machine {
  readonly regions: readonly Region[];
  /** The map of the frames. See `framesSize`. */
  readonly frames: number;
  readonly cpus: number;
  readonly frameAddress: number;
  /** Offsets in a frame. */
  readonly frame: {
    /** A u32: the frame's own offset from the first. */
    readonly self: number;
    /** A u16: the offset at which the copied bytes end. */
    readonly window: number;
    /** A u8 that is set when code gives up at that end. */
    readonly overran: number;
    readonly variables: { readonly offset: number; readonly size: number };
    /** From here on, an access by a constant address and one by a variable may be to the same byte. */
    readonly bytes: number;
    /** The window never ends before this. */
    readonly assured: number;
  };
  /** The value of a load from a fixed address, if it cannot change while the program is loaded. */
  constantAt(address: number, size: number): bigint | undefined;
  /** The fixed addresses of the words that hold addresses in the frame. */
  readonly framePointers: readonly number[];
}

/** The verifier knows only that the window is a u16, so there is room before the first frame and after the last. */
export const FIRST_FRAME = 2 ** 16;
export const framesSize = (cpus: number): number => FIRST_FRAME + cpus * FRAME_SIZE + 2 ** 16;

export const isInFrame = ({ frameAddress }: Machine, address: bigint): boolean =>
  address >= frameAddress && address < frameAddress + 2 * FRAME_SIZE;
