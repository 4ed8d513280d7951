/**
 * The packet parser. There is no one parser for all rules: each piece of generated code walks just the layers that it
 * needs, and every step of a walk checks that the header lies inside the frame before anything reads it.
 */

import { get } from '../memory/access.js';
import { Packet } from '../memory/packet.js';
import {
  ANY_HEADER,
  ANY_TUNNEL,
  carries,
  headerNamed,
  type Layer,
  layer,
  type Placement,
  selectors,
} from '../protocol/catalogue.js';
import { ANOTHER_LABEL, ANY_NUMBER, type Header, type Locator, type StoredField } from '../protocol/header.js';
import { BRIDGED_ETHERNET, eth } from '../protocol/headers/ethernet.js';
import { ipv4 } from '../protocol/headers/ipv4.js';
import { type I32, i32, load8, min, select, swap16 } from '../wasm/expression.js';
import type { FunctionBuilder, Label, Local } from '../wasm/function.js';
import { comparable, differs } from './fields.js';
import { checkHeader, lengthOf, locate } from './header-checks.js';
import { crossTunnel } from './tunnel-walk.js';
import { USUAL_TRANSPORTS } from './usual.js';

/** What comes before a frame: nothing, and it carries Ethernet. */
const WIRE: Header = { ...ANY_TUNNEL.headers[0], name: 'wire', next: { space: 'ethertype', by: BRIDGED_ETHERNET } };

/** The variables of a position that is being entered. */
export interface Cursor {
  readonly kind: Local;
  readonly start: Local;
  readonly after: Local;
  readonly end: Local;
}

/** A header that a walk has reached. */
export class Position {
  readonly start: I32;
  /** The address of what follows it. */
  readonly after: I32;
  /** Where the frame ends, or the innermost IP packet so far, which leaves out any padding. */
  readonly end: I32;
  private readonly kind: I32;

  private constructor(
    readonly f: FunctionBuilder,
    /** It is one of these. */
    readonly headers: readonly Header[],
    cursor: Record<keyof Cursor, I32>,
    private readonly frame: { readonly start: I32; readonly end: I32 },
    /** The EtherType of what follows, where no field holds it. */
    private readonly announced?: I32,
    /** The flags of a usual packet, for as long as the walk is among the headers that those vouch for. */
    private readonly usual?: I32,
  ) {
    ({ kind: this.kind, start: this.start, after: this.after, end: this.end } = cursor);
  }

  /** Just before a packet's first header, which is Ethernet unless `etherType` says otherwise. */
  static of(f: FunctionBuilder, packet: I32, etherType?: I32): Position {
    const start = f.let('data', get(packet, Packet.data));
    const end = f.let('end', start.add(get(packet, Packet.length)));
    return new Position(
      f,
      [etherType ? ANY_TUNNEL.headers[0] : WIRE],
      { kind: i32(0), start, after: start, end },
      { start, end },
      etherType,
    );
  }

  /** The same, for a packet that is known to have these flags of compile/usual.ts. */
  static ofUsual(f: FunctionBuilder, packet: I32, flags: I32): Position {
    const { start, end } = Position.of(f, packet);
    return new Position(f, [WIRE], { kind: i32(0), start, after: start, end }, { start, end }, undefined, flags);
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
    const known = this.usual && this.enterUsual(next, this.usual, miss);
    if (known) return known;
    if (next.anyDepth) return this.search({ ...next, anyDepth: false }, miss);
    const cursor = this.cursor(next.headers[0].name);
    if (next.anyTunnel) return new Position(f, next.headers, cursor, this.frame, crossTunnel(this, cursor, miss));

    const possible = next.headers.filter((header) => this.headers.some((parent) => carries(parent, header)));
    const headers = possible.length > 0 ? possible : next.headers;
    if (next.placement) this.place(next.placement, cursor, miss);
    else if (!next.anySelector) this.each((parent) => this.seek(parent, { ...next, headers }, cursor, miss));
    const entered = new Position(f, headers, cursor, this.frame);
    entered.each((header) => checkHeader(f, header, cursor.start, cursor.after, cursor.end, miss));
    for (const locator of next.needs ?? []) entered.part(locator, 0, miss);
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

  /** Runs `body` if the packet goes on with these layers, with the last of them. */
  ifNext(layers: readonly Layer[], body: (position: Position, absent: Label) => void): void {
    this.f.block((absent) => body(this.walk(layers, absent).at(-1) ?? this, absent));
  }

  /** 1 if the header comes next, else 0. */
  isFollowedBy(name: string): I32 {
    const found = this.f.let('found', 0);
    this.ifNext([layer(headerNamed(name))], () => found.set(1));
    return found;
  }

  /** The address that a field's offset counts from. */
  baseOf(field: Pick<StoredField, 'offset' | 'width' | 'inside'>, miss: Label): I32 {
    return field.inside ? this.part(field.inside, Math.ceil((field.offset + field.width) / 8), miss) : this.start;
  }

  /** Needs no look at the packet. Undefined if the layer is not such a plain one. */
  private enterUsual(next: Layer, flags: I32, miss: Label): Position | undefined {
    const { f, after: start, end, frame } = this;
    if (next.anyDepth || next.anyTunnel || next.anySelector || next.placement || next.needs) return undefined;
    const at = (headers: readonly Header[], kind: I32, size: I32, usual?: I32): Position =>
      new Position(f, headers, { kind, start, after: start.add(size), end }, frame, undefined, usual);
    const [parent] = this.headers;
    if (parent === WIRE || parent.name === eth.name) {
      const header = next.headers.find(({ name }) => name === (parent === WIRE ? eth : ipv4).name);
      return header && at([header], i32(0), i32(header.size), flags);
    }
    const headers = next.headers.filter(({ name }) => USUAL_TRANSPORTS.has(name));
    const is = ({ name }: Header): I32 => flags.eq(USUAL_TRANSPORTS.get(name) as number);
    if (headers.length === 0) return undefined;
    if (headers.length === 1) miss.goIf(is(headers[0]).isZero());
    const sizes = headers.map(({ length, size }) => (length ? lengthOf(f, start, length) : i32(size)));
    return headers.length === 1
      ? at(headers, i32(0), sizes[0])
      : at(headers, is(headers[1]), select(is(headers[1]), sizes[1], sizes[0]));
  }

  private part(locator: Locator, size: number, miss: Label): I32 {
    const { at, limit } = locate(this.f, locator, this, miss);
    miss.goIf(at.add(size).gt(limit));
    return at;
  }

  private cursor(name: string): Cursor {
    const { f } = this;
    return {
      kind: f.let('kind', 0),
      start: f.let(name, this.after),
      after: f.let('after', this.after),
      end: f.let('end', this.end),
    };
  }

  private place({ relative, offset, search }: Placement, { start, end }: Cursor, miss: Label): void {
    const { f, frame } = this;
    start.set((relative ? this.after : frame.start).add(offset));
    end.set(frame.end);
    miss.goIf(start.sub(frame.start).gt(frame.end.sub(frame.start)));
    if (!search) return;
    const last = f.let('last', end.sub(search.bytes.length));
    if (search.limit > 0) last.set(min(last, start.add(search.limit)));
    f.block((found) =>
      f.loop((again) => {
        miss.goIf(start.gt(last));
        f.block((different) => {
          for (const [at, byte] of search.bytes.entries())
            different.goIf(load8(start, at).xor(byte).and(search.mask[at]));
          found.go();
        });
        start.increase(1);
        again.go();
      }),
    );
  }

  /** Steps over layers of any kind until the wanted one comes. */
  private search(wanted: Layer, miss: Label): Position {
    const { f } = this;
    const [passing, result] = [this.cursor('passing'), this.cursor(wanted.headers[0].name)];
    const adopt = (cursor: Cursor, position: Position, among: Layer): void => {
      position.each((header) => cursor.kind.set(among.headers.indexOf(header)));
      for (const member of ['start', 'after', 'end'] as const) cursor[member].set(position[member]);
    };
    f.block((found) => {
      const tryFrom = (position: Position): void => {
        position.ifNext([wanted], (entered) => {
          adopt(result, entered, wanted);
          found.go();
        });
        adopt(passing, position.enter(ANY_HEADER, miss), ANY_HEADER);
      };
      tryFrom(this);
      f.loop((again) => {
        tryFrom(new Position(f, ANY_HEADER.headers, passing, this.frame));
        again.go();
      });
    });
    return new Position(f, wanted.headers, result, this.frame);
  }

  /** Puts in `selector` the number by which a header announces the next, and returns how to encode one to compare. */
  private announcement(
    header: Header,
    start: I32,
    at: I32,
    end: I32,
    selector: Local,
    whole: boolean,
    miss: Label,
  ): (n: number) => number {
    const { f } = this;
    const { fragment, next } = header;
    const forbidden = whole ? fragment?.part : fragment?.offset;
    if (forbidden) miss.goIf(differs(f, start, forbidden, 0));
    else if (fragment) miss.goIf(i32(1));
    if (next?.when) miss.goIf(differs(f, start, next.when.bits, next.when.value));
    const by = next?.by ?? 0;
    if (typeof by === 'number') selector.set(by);
    else if ('peek' in by) {
      miss.goIf(at.ge(end));
      selector.set(load8(at).shr(8 - by.peek));
      if (by.lastLabel) f.if(differs(f, start, by.lastLabel, 1), () => selector.set(ANOTHER_LABEL));
    } else {
      const { value, encode } = comparable(f, start, by);
      selector.set(this.announced && header.size === 0 ? swap16(this.announced) : value);
      return encode;
    }
    return (n) => n;
  }

  /** Moves `start` over the headers that may be skipped, until one of `next` is announced, and notes which in `kind`. */
  private seek(parent: Header, next: Layer, { kind, start: at, end }: Cursor, miss: Label): void {
    const { f } = this;
    const candidates = next.headers.filter((header) => carries(parent, header));
    if (candidates.length === 0) {
      miss.go();
      return;
    }
    const selector = f.let('selector', 0);
    const whole = Boolean(next.unfragmented);
    const encode = this.announcement(parent, this.start, at, end, selector, whole, miss);
    const announces = (header: Header, from: Header, start: I32): I32 => {
      const inputs = parent.next?.links?.[header.name]
        ? undefined
        : header.inputs?.filter((input) => input.header === from.name);
      const ways = inputs
        ? inputs.map(({ tests }) =>
            tests.reduce((all, test) => all.and(load8(start, test.at).and(test.mask).eq(test.value)), i32(1)),
          )
        : selectors(parent, header).map((n) => (n === ANY_NUMBER ? i32(1) : selector.eq(encode(n))));
      return ways.length > 0 ? ways.reduce((any, one) => any.or(one)) : i32(0);
    };
    const skips = (parent.next?.skips ?? [])
      .filter((name) => next.headers.every((header) => header.name !== name))
      .map(headerNamed);

    f.block((found) => {
      const arrive = (from: Header, start: I32): void => {
        for (const header of candidates) {
          if (next.headers.length > 1) kind.set(next.headers.indexOf(header));
          found.goIf(announces(header, from, start));
        }
      };
      arrive(parent, this.start);
      if (skips.length > 0) {
        f.loop((again) => {
          for (const header of skips) {
            f.if(announces(header, parent, this.start), () => {
              const start = f.let(header.name, at);
              checkHeader(f, header, start, at, end, miss);
              this.announcement(header, start, at, end, selector, whole, miss);
              arrive(header, start);
              again.go();
            });
          }
        });
      }
      miss.go();
    });
  }
}
