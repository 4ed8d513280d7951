/** What the kernel path needs of a port that is an interface. */

export interface XdpTraits {
  readonly fragments: boolean;
  readonly isGeneric: boolean;
  /** Whether packets may come from a stack that has left their checksums to a card. */
  readonly hasLocalSenders: boolean;
}

/** The place where an interface's packets can meet a program. */
export interface Hook {
  readonly index: number;
  /** Undefined for tc. Hooks with the same traits can share a program. */
  readonly xdp?: XdpTraits;
  /** The way to the workers: the descriptor of the sockets' map, or the index of a TAP device. */
  readonly slowPath: number;
  /** Runs a program there. Without one, all packets go to the workers. */
  run(program?: number): void;
}

/** How the kernel path can send by a port just now. */
export interface Exits {
  readonly index: number;
  /** Bits of `Exit`. */
  readonly ways: number;
}
