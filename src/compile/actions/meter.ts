/**
 * The three-colour markers of RFC 2697, 2698 and 4115.
 *
 * Workers that share a meter change each of its words by compare-and-swap. Whoever moves its time on adds the tokens
 * for that interval, so each interval is added once, and a worker that stalls keeps nothing but those tokens.
 */

import {
  compareExchange64,
  type I32,
  type I64,
  i32,
  i64,
  load8,
  load64,
  max,
  min,
  select,
} from '../../codegen/expression.js';
import { type FunctionBuilder, type Label, type Local, subroutine } from '../../codegen/function.js';
import { pathAtLevel } from '../../flow/headers/field-ids.js';
import type { Step } from '../../flow/shape/steps.js';
import { get, put } from '../../memory/access.js';
import { Counter } from '../../memory/counter-pool.js';
import { Color, Flag, Packet, Stage } from '../../memory/packet.js';
import { ROOT, Root } from '../../memory/root.js';
import { ANY_IP, layer } from '../../protocol/catalogue.js';
import { bits } from '../../protocol/header.js';
import { vlan } from '../../protocol/headers/ethernet.js';
import { fillingAt } from '../../qos/meter-profile.js';
import {
  ALGORITHMS,
  COLOR_SOURCES,
  ColorTable,
  Filling,
  MeterRecord,
  ProfileRecord,
  TOKEN,
} from '../../qos/meter-records.js';
import { readBits } from '../packet/fields.js';
import { writeMetadata } from '../packet/metadata.js';
import { Position } from '../packet/position.js';
import type { PacketEditor } from './packet-editor.js';

const DROPPED = 3;
const CONTENDED_TURNS = 12;
const tokensAt = (bucket: number): number => MeterRecord.tokens.offset + bucket * 8;

/** Replaces a word of the meter, unless `compute` branches away, and returns what it held. */
type Update = (offset: number, compute: (old: I64) => I64) => I64;

function updater(f: FunctionBuilder, meter: I32, atomic: boolean): Update {
  return (offset, compute) => {
    const old = f.let('old', load64(meter, offset));
    if (!atomic) f.store(8, meter, offset, compute(old));
    else {
      f.loop((again) => {
        const expected = f.let('expected', old);
        old.set(compareExchange64(meter, offset, expected, compute(expected)));
        again.goIf(old.ne(expected));
      }, CONTENDED_TURNS);
    }
    return old;
  };
}

function mark({ f, packet, context: { ledger } }: PacketEditor, meter: I32, atomic: boolean, color: Local): void {
  const [profile, update] = [f.let('profile', get(meter, MeterRecord.profile)), updater(f, meter, atomic)];
  const is = (algorithm: (typeof ALGORITHMS)[number]): I32 =>
    get(profile, ProfileRecord.algorithm).eq(ALGORITHMS.indexOf(algorithm));
  const now = f.let('now', get(packet, Packet.time));
  const before = update(MeterRecord.filledAt.offset, (old) => max(old, now));
  const elapsed = f.let('elapsed', max(before, now).sub(before));
  const spill = f.let('spill', i64(0));
  for (const bucket of [0, 1]) {
    const filling = profile.add(fillingAt(bucket));
    const size = f.let('size', get(filling, Filling.size));
    const added = f.let('added', min(elapsed, get(filling, Filling.time)).mul(get(filling, Filling.rate)).add(spill));
    const old = update(tokensAt(bucket), (tokens) => min(tokens.add(added), size));
    if (bucket === 0) spill.set(select(is('srtcm_rfc2697'), max(old.add(added), size).sub(size), 0));
  }

  const cost = f.let(
    'cost',
    select(get(profile, ProfileRecord.perPacket), ledger.packets, ledger.bytes(packet)).wide().mul(TOKEN),
  );
  const input = f.let('input', color);
  const earn = (result: number, bucket: number, refused: Label): void => {
    refused.goIf(input.gt(result));
    update(tokensAt(bucket), (tokens) => {
      refused.goIf(tokens.lt(cost));
      return tokens.sub(cost);
    });
    ledger.spent?.(f, meter.add(tokensAt(bucket)), cost);
    color.set(result);
  };
  color.set(Color.red);
  f.block((done) => {
    f.if(is('trtcm_rfc2698'), () => {
      earn(Color.yellow, 1, done);
      earn(Color.green, 0, done);
      done.go();
    });
    f.block((notGreen) => {
      earn(Color.green, 0, notGreen);
      done.go();
    });
    earn(Color.yellow, 1, done);
  });
  ledger.marked?.(f, color, input);
}

const colorByTables = subroutine('colorByTables', ['packet', 'tables', 'color'], (f, packet, tables, color) => {
  const best = f.let('best', 0);
  for (const [n, source] of COLOR_SOURCES.entries()) {
    const table = tables.add(n * ColorTable.SIZE);
    const path = pathAtLevel(source.endsWith('ip') ? ANY_IP : layer(vlan), source.startsWith('inner') ? 2 : 1);
    f.block((absent) => {
      absent.goIf(get(table, ColorTable.rank).le(best));
      const header = Position.of(f, packet).walk(path, absent).at(-1) as Position;
      best.set(get(table, ColorTable.rank));
      header.each(({ name }) => {
        const index = readBits(f, header.start, name === 'vlan' ? bits(0, 4) : bits(name === 'ipv4' ? 8 : 4, 6));
        color.set(load8(table.add(index), ColorTable.colors.offset));
      });
    });
  }
  return color;
});

export function meter(
  editor: PacketEditor,
  step: Extract<Step, { do: 'meter' }>,
  compile: (steps: readonly Step[]) => void,
): void {
  const { f, packet } = editor;
  const { ledger } = editor.context;
  const record = editor.stateAt(editor.integer(step.meter), MeterRecord.SIZE);
  if (editor.context.tracing) put(f, record, MeterRecord.counting, 0);
  const [length, color] = [
    f.let('length', ledger.bytes(packet)),
    f.let('color', get(record, MeterRecord.defaultColor)),
  ];
  const either = (body: (atomic: boolean) => void): void =>
    f.if(
      get(ROOT, Root.severalPipelines),
      () => body(true),
      () => body(false),
    );

  if (step.hasTables) {
    const tables = f.let('tables', get(record, MeterRecord.tables));
    f.if(tables, () => color.set(colorByTables(f, packet, tables, color)));
  }
  f.if(get(record, MeterRecord.usesPrevious).and(get(packet, Packet.flags).and(Flag.colored).ne(0)), () =>
    color.set(get(packet, Packet.color)),
  );
  f.if(get(record, MeterRecord.enabled), () => either((atomic) => mark(editor, record, atomic, color)));
  writeMetadata(editor, { member: 'color' }, color);
  editor.report(step.action);

  const isDropped = get(packet, Packet.stage).eq(Stage.dropped);
  const doomed = f.let('doomed', isDropped);
  for (const [n, { data, steps, hasFate }] of step.policy.entries()) {
    if (steps.length === 0) continue;
    editor.inPolicy(color.eq(n), hasFate, () => editor.withData(editor.data.add(data), () => compile(steps)));
  }
  const dropped = f.let('dropped', isDropped.gt(doomed));
  f.if(get(record, MeterRecord.counting), () => {
    const [kind, others] = [f.let('kind', select(dropped, i32(DROPPED), color)), get(record, MeterRecord.otherCounts)];
    const counter = f.let(
      'counter',
      select(kind, others.add(kind.sub(1).mul(Counter.SIZE)), record.add(MeterRecord.greenCount.offset)),
    );
    either((atomic) => ledger.count(f, counter, length, atomic));
  });
  editor.done.goIf(dropped);
}
