/**
 * Follows one TCP connection. The window checks are those of van Rooij, "Real Stateful TCP Packet Filtering in IP
 * Filter". Each direction writes mostly its own members, so two workers that see one direction each need no lock.
 */

import { type I32, i32, load8, max, select } from '../../codegen/expression.js';
import type { FunctionBuilder, Label } from '../../codegen/function.js';
import { get, put } from '../../memory/access.js';
import { Connection, Peer, TCP_STATES } from '../../memory/action-state.js';
import { ConntrackState, Packet } from '../../memory/packet.js';
import { ANY_IP, ETHERNET, layer } from '../../protocol/catalogue.js';
import { bits, type Length } from '../../protocol/header.js';
import { tcp } from '../../protocol/headers/transport.js';
import { readBits } from '../packet/fields.js';
import { lengthOf } from '../packet/header-checks.js';
import { writeMetadata } from '../packet/metadata.js';
import type { Position } from '../packet/position.js';
import type { PacketEditor } from './packet-editor.js';

const [FIN, SYN, RST, ACK] = [0x01, 0x02, 0x04, 0x10];
const State = Object.fromEntries(TCP_STATES.map((name, n) => [name, n])) as Record<(typeof TCP_STATES)[number], number>;
/** rte_flow_conntrack_tcp_last_index. */
const Last = { syn: 1, synAck: 2, fin: 4, ack: 8, rst: 16 };
const NO_SCALE = 15;
/** The least by which an acknowledgement may lag, as in Linux. */
const SMALLEST_ACK_WINDOW = 66_000;
const Option = { end: 0, nothing: 1, sack: 5 };

interface Segment {
  readonly f: FunctionBuilder;
  readonly connection: I32;
  readonly sender: I32;
  readonly receiver: I32;
  readonly original: I32;
  readonly seq: I32;
  readonly ack: I32;
  readonly end: I32;
  readonly window: I32;
  has(flag: number): I32;
}

const after = (a: I32, b: I32): I32 => a.sub(b).gtSigned(0);
const later = (a: I32, b: I32): I32 => select(after(a, b), a, b);

function checkSelectiveAcks({ f, receiver }: Segment, header: Position, invalid: Label): void {
  const at = f.let('option', header.start.add(tcp.size));
  f.block((done) =>
    f.while(at.add(1).lt(header.after), () => {
      const size = f.let('size', select(load8(at).eq(Option.nothing), i32(1), load8(at, 1)));
      done.goIf(load8(at).eq(Option.end).or(size.isZero()).or(at.add(size).gt(header.after)));
      f.if(load8(at).eq(Option.sack), () =>
        f.for(at.add(2), at.add(size).sub(7), 8, (block) =>
          invalid.goIf(after(f.let('edge', readBits(f, block, bits(32, 32))), get(receiver, Peer.sent_end))),
        ),
      );
      at.increase(size);
    }),
  );
}

function checkWindows(segment: Segment, header: Position, invalid: Label): void {
  const { f, connection, sender, receiver, seq, ack, end, has } = segment;
  invalid.goIf(after(end, get(sender, Peer.reply_end).add(1)));
  invalid.goIf(after(get(sender, Peer.sent_end).sub(get(receiver, Peer.max_win)), end));
  f.if(has(ACK), () => {
    const lag = max(
      f.let('lag', get(sender, Peer.max_win).shl(get(connection, Connection.max_ack_win))),
      SMALLEST_ACK_WINDOW,
    );
    invalid.goIf(after(ack, get(receiver, Peer.sent_end)).or(get(receiver, Peer.sent_end).sub(ack).gt(lag)));
    f.if(get(connection, Connection.sack), () => checkSelectiveAcks(segment, header, invalid));
  });
  const again = get(connection, Connection.last_dir)
    .eq(segment.original)
    .and(get(connection, Connection.last_seq).eq(seq))
    .and(get(connection, Connection.last_end).eq(end));
  const repeats = f.let('repeats', select(again.and(end.ne(seq)), get(connection, Connection.repeats).add(1), 0));
  invalid.goIf(
    get(connection, Connection.r_lim)
      .ne(0)
      .and(repeats.gt(get(connection, Connection.r_lim))),
  );
  put(f, connection, Connection.repeats, repeats);
}

function nextState({ f, connection, sender, receiver, original, ack, has }: Segment): I32 {
  const state = get(connection, Connection.state);
  const next = f.let('next', state);
  const allAcked = has(ACK).and(ack.eq(get(receiver, Peer.sent_end)));
  const [opening, closer] = [state.le(State.ESTABLISHED), get(sender, Peer.fin).ne(0)];
  const transitions: [I32, number][] = [
    [state.eq(State.SYN_RECV).and(original).and(has(ACK)).and(has(SYN).isZero()), State.ESTABLISHED],
    [opening.and(has(FIN)), State.FIN_WAIT],
    [state.eq(State.FIN_WAIT).and(closer.isZero()).and(allAcked), State.CLOSE_WAIT],
    [state.sub(State.FIN_WAIT).le(1).and(closer.isZero()).and(has(FIN)), State.LAST_ACK],
    [state.eq(State.LAST_ACK).and(closer).and(allAcked), State.TIME_WAIT],
    [has(RST), State.TIME_WAIT],
  ];
  for (const [condition, target] of transitions) f.if(condition, () => next.set(target));
  f.if(opening.and(has(FIN)), () => put(f, sender, Peer.fin, 1));
  return next;
}

function record({ f, connection, sender, receiver, original, seq, ack, end, window, has }: Segment): void {
  const scale = get(sender, Peer.scale);
  const scaled = f.let('scaled', window.shl(select(scale.eq(NO_SCALE).or(has(SYN)), i32(0), scale)));
  put(f, sender, Peer.max_win, max(scaled, get(sender, Peer.max_win)));
  f.if(after(end, get(sender, Peer.sent_end)), () => {
    put(f, sender, Peer.sent_end, end);
    put(f, sender, Peer.unack_data, 1);
  });
  f.if(has(ACK), () => {
    put(f, sender, Peer.max_ack, later(ack, get(sender, Peer.max_ack)));
    put(f, receiver, Peer.reply_end, later(ack.add(scaled), get(receiver, Peer.reply_end)));
    put(f, receiver, Peer.acked, 1);
    f.if(ack.eq(get(receiver, Peer.sent_end)), () => put(f, receiver, Peer.unack_data, 0));
    f.if(get(connection, Connection.state).eq(State.ESTABLISHED), () => put(f, connection, Connection.live, 1));
    // The answer to a stray SYN or RST in the other direction is a challenge (RFC 5961).
    const challenged = get(connection, Connection.last_index)
      .and(Last.syn | Last.rst)
      .ne(0)
      .and(get(connection, Connection.last_dir).ne(original));
    f.if(challenged, () => put(f, connection, Connection.cack, 1));
  });
  const kind = select(
    has(RST),
    i32(Last.rst),
    select(has(SYN), has(ACK).add(Last.syn), select(has(FIN), i32(Last.fin), Last.ack)),
  );
  const last = { last_seq: seq, last_ack: ack, last_end: end, last_win: window, last_dir: original, last_index: kind };
  for (const [name, value] of Object.entries(last)) put(f, connection, Connection[name as keyof typeof last], value);
}

export function track(editor: PacketEditor, address: I32, direction: I32): void {
  const { f } = editor;
  const [connection, original] = [f.let('connection', address), f.let('original', direction.ne(0))];
  const result = f.let(
    'result',
    select(get(connection, Connection.enable), i32(ConntrackState.bad), ConntrackState.disabled),
  );
  editor.within([ETHERNET, ANY_IP, { ...layer(tcp), unfragmented: true, reach: tcp.size }], (header, refused) => {
    const read = (offset: number, width: number): I32 => f.let('field', readBits(f, header.start, bits(offset, width)));
    const [seq, ack, flags, window] = [read(32, 32), read(64, 32), read(104, 8), read(112, 16)];
    const has = (flag: number): I32 => flags.and(flag).ne(0);
    const side = (isOriginal: I32): I32 =>
      f.let('side', connection.add(select(isOriginal, i32(Connection.orig.offset), Connection.rply.offset)));
    const last = select(get(editor.packet, Packet.missing), header.limit, header.end);
    const size = last.sub(header.start).sub(lengthOf(f, header.start, tcp.length as Length));
    const end = f.let('end', seq.add(size).add(has(SYN)).add(has(FIN)));
    const segment = {
      f,
      connection,
      original,
      sender: side(original),
      receiver: side(original.isZero()),
      seq,
      ack,
      end,
      window,
      has,
    };

    refused.goIf(get(connection, Connection.enable).isZero());
    refused.goIf(
      flags
        .and(FIN | SYN | RST)
        .popcount()
        .gt(1)
        .or(flags.and(SYN | RST | ACK).isZero()),
    );
    result.set(ConntrackState.invalid);
    f.if(get(connection, Connection.liberal).isZero(), () => checkWindows(segment, header, refused));
    const next = nextState(segment);
    result.set(next.ne(get(connection, Connection.state)).mul(ConntrackState.changed).or(ConntrackState.valid));
    record(segment);
    put(f, connection, Connection.state, next);
  });
  writeMetadata(editor, { member: 'conntrack' }, result);
}
