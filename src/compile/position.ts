/**
 * The packet parser. There is no one parser for all rules: each piece of generated code walks just the layers that it
 * needs, and every step of a walk checks that the header lies inside the frame before anything reads it.
 */
import { get } from '../memory/access.js';
import { Packet } from '../memory/packet.js';
import { carries, headerNamed, type Layer, layer, selectors } from '../protocol/catalogue.js';
import type { Bits, Header } from '../protocol/header.js';
import { BRIDGED_ETHERNET } from '../protocol/headers/ethernet.js';
import { type I32, i32, min } from '../wasm/expression.js';
import type { FunctionBuilder, Label, Local } from '../wasm/function.js';
import { comparable, differs, readBits } from './fields.js';

/** What comes before a frame: nothing, and it carries Ethernet. */
const WIRE: Header = {
  name: 'wire',
  about: '',
  size: 0,
  fields: {},
  defaultMask: [],
  selectedBy: {},
  next: { space: 'ethertype', by: BRIDGED_ETHERNET },
};

/** Checks the header at `start`, sets `after` to its end, and lowers `end` to where it says that the packet ends. */
function check(f: FunctionBuilder, header: Header, start: I32, after: Local, end: Local, miss: Label): void {
  after.set(start.add(header.size));
  miss.goIf(after.gt(end));
  for (const { bits, value } of header.requires ?? []) miss.goIf(differs(f, start, bits, value));
  if (header.length) {
    const { base, terms } = header.length;
    const length = f.let(
      'length',
      terms.reduce((sum, { bits, scale }) => sum.add(readBits(f, start, bits).mul(scale)), i32(base)),
    );
    if (base < header.size) miss.goIf(length.lt(header.size));
    miss.goIf(length.gt(end.sub(start)));
    after.set(start.add(length));
  }
  const { extent } = header;
  if (!extent?.endsPacket) return;
  const stated = f.let('stated', readBits(f, start, extent.bits));
  f.block((unstated) => {
    // A packet too long for the field (BIG TCP, a jumbogram) says 0, and fills the frame.
    f.if(stated.isZero(), () => unstated.goIf(end.sub(start).gt(0xffff + extent.base)));
    end.set(min(f.let('limit', start.add(stated).add(extent.base)), end));
    if (extent.base < header.size) miss.goIf(after.gt(end));
  });
}

/** A header that a walk has reached. */
export class Position {
  private constructor(
    private readonly f: FunctionBuilder,
    /** It is one of these, and `kind` says which. */
    readonly headers: readonly Header[],
    private readonly kind: I32,
    readonly start: I32,
    /** The address of what follows it. */
    readonly after: I32,
    /** Where the frame ends, or the innermost IP packet so far, which leaves out any padding. */
    readonly end: I32,
  ) {}

  /** Just before a packet's first header. */
  static of(f: FunctionBuilder, packet: I32): Position {
    const data = f.let('data', get(packet, Packet.data));
    return new Position(f, [WIRE], i32(0), data, data, f.let('end', data.add(get(packet, Packet.length))));
  }

  /** Generates `body` for each header that this may be, and runs the one that it is. */
  each(body: (header: Header) => void, from = 0): void {
    const header = this.headers[from];
    if (from === this.headers.length - 1) body(header);
    else
      this.f.if(
        this.kind.eq(from),
        () => body(header),
        () => this.each(body, from + 1),
      );
  }

  /** Steps to the next layer, or branches to `miss` if the packet does not have it whole. */
  enter(next: Layer, miss: Label): Position {
    const { f } = this;
    const name = next.headers[0].name;
    const [start, after, end] = [f.let(name, this.after), f.let('after', 0), f.let('end', this.end)];
    const kind = f.let('kind', 0);
    this.each((parent) => this.seek(parent, next, start, end, kind, miss));
    const entered = new Position(f, next.headers, kind, start, after, end);
    entered.each((header) => check(f, header, start, after, end, miss));
    return entered;
  }

  /** The position of every layer. */
  walk(layers: readonly Layer[], miss: Label): Position[] {
    let position: Position = this;
    return layers.map((next) => {
      position = position.enter(next, miss);
      return position;
    });
  }

  /** 1 if the layer comes next, else 0. */
  isFollowedBy(name: string): I32 {
    const found = this.f.let('found', 0);
    this.f.block((absent) => {
      this.enter(layer(headerNamed(name)), absent);
      found.set(1);
    });
    return found;
  }

  /** Moves `at` over the headers that may be skipped, until one of `next` is announced, and notes which in `kind`. */
  private seek(parent: Header, next: Layer, at: Local, end: Local, kind: Local, miss: Label): void {
    const { f } = this;
    const by = parent.next?.by;
    if (!next.headers.some((header) => carries(parent, header))) miss.go();
    else if (typeof by === 'number') kind.set(next.headers.findIndex((header) => carries(parent, header)));
    else if (!next.anySelector) {
      const selector = f.let('selector', 0);
      const leave = (header: Header, start: I32): ((n: number) => number) => {
        const { fragment } = header;
        const forbidden = next.unfragmented ? fragment?.part : fragment?.offset;
        if (forbidden) miss.goIf(differs(f, start, forbidden, 0));
        else if (fragment) miss.goIf(i32(1));
        const { value, encode } = comparable(f, start, header.next?.by as Bits);
        selector.set(value);
        return encode;
      };
      const encode = leave(parent, this.start);
      const announces = (header: Header): I32 =>
        selectors(parent, header)
          .map((n) => selector.eq(encode(n)))
          .reduce((any, one) => any.or(one));
      const skips = (parent.next?.skips ?? []).filter((name) => next.headers.every((header) => header.name !== name));

      f.block((found) => {
        const arrive = (): void => {
          for (const [n, header] of next.headers.entries()) {
            if (!carries(parent, header)) continue;
            if (next.headers.length > 1) kind.set(n);
            found.goIf(announces(header));
          }
        };
        arrive();
        f.loop((again) => {
          f.block((skipped) => {
            for (const header of skips.map(headerNamed)) {
              f.if(announces(header), () => {
                const start = f.let(header.name, at);
                check(f, header, start, at, end, miss);
                leave(header, start);
                skipped.go();
              });
            }
            miss.go();
          });
          arrive();
          again.go();
        });
      });
    }
  }
}
