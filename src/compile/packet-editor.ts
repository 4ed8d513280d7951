/** What the code of every action step works with: one packet, its rule's data, and the headers found so far. */
import type { Direction, Slot } from '../flow/shape.js';
import { get, put } from '../memory/access.js';
import { Drop, type DropReason, Packet, Stage } from '../memory/packet.js';
import { HEADERS, type Layer, layer } from '../protocol/catalogue.js';
import type { Bits, Checksum, Header } from '../protocol/header.js';
import { type I32, load32 } from '../wasm/expression.js';
import type { FunctionBuilder, Label } from '../wasm/function.js';
import { adjustChecksum, changeOf } from './checksums.js';
import { Position } from './position.js';

export const WITH_PSEUDO_HEADER = layer(...HEADERS.filter(({ checksum }) => checksum?.pseudoHeader));

/** Positions that are valid where `found` is not 0. */
interface Path {
  readonly positions: readonly Position[];
  readonly found?: I32;
}

const overlaps = (a: Bits, b: Bits): boolean => a.offset < b.offset + b.width && b.offset < a.offset + a.width;

export class PacketEditor {
  private readonly paths = new Map<string, Path>();

  constructor(
    readonly f: FunctionBuilder,
    readonly direction: Direction,
    readonly worker: I32,
    readonly packet: I32,
    /** The address of the rule's action data. */
    public data: I32,
    /** Ends the list for this packet. */
    private readonly done: Label,
  ) {}

  integer(slot: Slot): I32 {
    return load32(this.data, slot);
  }

  /** Generates steps whose slots lie in other data. */
  withData(data: I32, body: () => void): void {
    const own = this.data;
    this.data = this.f.let('sharedData', data);
    body();
    this.data = own;
  }

  setFlag(flag: number): void {
    put(this.f, this.packet, Packet.flags, get(this.packet, Packet.flags).or(flag));
  }

  markDropped(reason: DropReason): void {
    put(this.f, this.packet, Packet.stage, Stage.dropped);
    put(this.f, this.packet, Packet.drop, Drop[reason]);
    put(this.f, this.packet, Packet.group, 0);
  }

  /** Drops the packet, and skips the rest of the list. */
  abandonIf(condition: I32, reason: DropReason): void {
    this.f.if(condition, () => {
      this.markDropped(reason);
      this.done.go();
    });
  }

  /** Runs `body` if the packet has these layers. Steps share a walk, so call this only where every packet passes. */
  within(layers: readonly Layer[], body: (last: Position, positions: readonly Position[]) => void): void {
    const { positions, found } = this.locate(layers);
    this.f.if(found as I32, () => body(positions[layers.length], positions.slice(1)));
  }

  /** Call after a step that moves headers or changes what follows what. */
  forgetHeaders(): void {
    this.paths.clear();
  }

  /** Runs `change`, which alters only these bits of the last layer, and mends each checksum that covers them. */
  edit(layers: readonly Layer[], bitsOf: (header: Header) => Bits, change: (start: I32, header: Header) => void): void {
    const { f } = this;
    const inPseudoHeader = (header: Header): boolean =>
      Boolean(header.addresses && overlaps(header.addresses, bitsOf(header)));
    const above = layers.at(-1)?.headers.some(inPseudoHeader)
      ? this.locate([...layers, WITH_PSEUDO_HEADER])
      : undefined;

    this.within(layers, (target, positions) => {
      const tunnels = positions
        .slice(0, -1)
        .filter(({ headers }) => headers.some((h) => h.checksum?.covers === 'payload'));
      target.each((header) => {
        const { offset, width } = bitsOf(header);
        const first = (offset >> 4) * 2;
        const size = Math.ceil((offset + width) / 16) * 2 - first;
        if (!header.checksum && !inPseudoHeader(header) && tunnels.length === 0) {
          change(target.start, header);
          return;
        }
        const own = changeOf(f, target.start, first, size, () => change(target.start, header));
        // A tunnel's checksum covers the inner checksums too, so their changes add up on the way out.
        const total = f.let('total', own);
        const mend = (start: I32, checksum: Checksum | undefined, by: I32): void => {
          if (!checksum) return;
          const adjust = (): void => adjustChecksum(f, start, checksum, by);
          if (tunnels.length === 0) adjust();
          else total.increase(changeOf(f, start, checksum.at, 2, adjust));
        };
        if (above && inPseudoHeader(header)) {
          const transport = above.positions[layers.length + 1];
          f.if(above.found as I32, () => transport.each(({ checksum }) => mend(transport.start, checksum, own)));
        }
        mend(target.start, header.checksum, own);
        for (const tunnel of tunnels.toReversed()) tunnel.each(({ checksum }) => mend(tunnel.start, checksum, total));
      });
    });
  }

  private locate(layers: readonly Layer[]): Path {
    const name = JSON.stringify(layers.map(({ headers, ...options }) => [headers.map((h) => h.name), options]));
    const path = this.paths.get(name) ?? this.walk(layers);
    this.paths.set(name, path);
    return path;
  }

  private walk(layers: readonly Layer[]): Path {
    const { f } = this;
    if (layers.length === 0) return { positions: [Position.of(f, this.packet)] };
    const below = this.locate(layers.slice(0, -1));
    const positions = [...below.positions];
    const found = f.let('found', 0);
    f.block((absent) => {
      if (below.found) absent.goIf(below.found.isZero());
      positions.push(positions[layers.length - 1].enter(layers[layers.length - 1], absent));
      found.set(1);
    });
    return { positions, found };
  }
}
