/** The first pass of every matcher: for each packet that a table could still win, find its headers and gather its key. */

import { Rank, RuleRecord } from '../../classify/records.js';
import { chunks, type I32, type I64, i64, load32, loadBytes, max, swap16, swap32 } from '../../codegen/expression.js';
import type { FunctionBuilder, Label, Local } from '../../codegen/function.js';
import type { KeyField, MatchShape } from '../../flow/shape/match.js';
import { get, put } from '../../memory/access.js';
import { alignUp } from '../../memory/layout.js';
import { Extras, Flag, Packet } from '../../memory/packet.js';
import { ROOT } from '../../memory/root.js';
import { Probe, WorkerRecord } from '../../memory/worker-record.js';
import { type Layer, reaching } from '../../protocol/catalogue.js';
import { endOf, type StoredField } from '../../protocol/header.js';
import { isWholeBytes, readBits } from '../packet/fields.js';
import { readMetadata, type Subject, setFlag } from '../packet/metadata.js';
import { Position } from '../packet/position.js';
import { mayBeUsual, usualFlagsOf } from '../packet/usual.js';
import { compute } from './computed.js';

/** A place is the worker's address plus four times an index into its lists. */
export const packetAt = (place: I32): I32 => load32(place, WorkerRecord.batch.offset);
export const winnerAt = (place: I32): I32 => load32(place, WorkerRecord.winners.offset);

export function setWinner(f: FunctionBuilder, place: I32, rule: I32): void {
  f.store(4, place, WorkerRecord.winners.offset, rule);
}

/** Whether one ranked record comes before another. */
export function outranks(a: I32, b: I32): I32 {
  const older = get(a, Rank.serial).lt(get(b, Rank.serial));
  return get(a, Rank.priority).wide().lt(get(b, Rank.priority).wide().add(older.wide()));
}

/** Branches if the packet has been past this rule already, on its way through a passthru rule of this group. */
export function skipIfPassed(f: FunctionBuilder, worker: I32, place: I32, rule: I32, skip: Label): void {
  f.if(get(packetAt(place), Packet.flags).and(Flag.passed), () => {
    const extras = f.let('extras', get(packetAt(place), Packet.extras));
    const sameGroup = get(extras, Extras.group).eq(get(worker, WorkerRecord.group));
    skip.goIf(
      sameGroup
        .and(get(extras, Extras.jumps).eq(get(packetAt(place), Packet.jumps)))
        .and(outranks(extras, rule).isZero()),
    );
  });
}

const TYPICAL_ACTION_DATA = 16;

/** Bytes of a header that go into the key as they are. */
interface Run {
  layer: number;
  field: StoredField;
  from: number;
  at: number;
  size: number;
}

function runsOf(key: readonly KeyField[]): Run[] {
  const runs: Run[] = [];
  for (const { layer, field, at, size } of key) {
    if (!('offset' in field && isWholeBytes(field))) continue;
    const run = { layer, field, from: field.offset / 8, at: at + size - field.width / 8, size: field.width / 8 };
    const last = runs.at(-1);
    if (
      last?.layer === layer &&
      !field.inside &&
      !last.field.inside &&
      last.from + last.size === run.from &&
      last.at + last.size === run.at
    )
      last.size += run.size;
    else runs.push(run);
  }
  return runs;
}

/** A shape's layers, with no more of the last than its key needs. */
export function layersOf({ layers, key }: MatchShape): readonly Layer[] {
  const ends = key.map(({ layer, field }) => (layer === layers.length - 1 && 'offset' in field ? endOf(field) : 0));
  return reaching(layers, Math.max(...ends));
}

/** Reads a key, or branches to `miss` if the packet has none, or to `undecided` if a later fragment may have it. */
export type KeyReader = (subject: Subject, frame: Position, miss: Label, undecided?: Label) => I64[];

/** The key as 64-bit words, built in registers. */
function keyWords(shape: MatchShape, ...[subject, frame, miss, undecided]: Parameters<KeyReader>): I64[] {
  const { f } = subject;
  const positions = frame.walk(layersOf(shape), miss, undecided);
  const parts: I64[][] = Array.from({ length: shape.keySize / 8 }, () => []);
  const place = (at: number, bytes: I64): number => parts[at >> 3].push(bytes.shl((at % 8) * 8));

  for (const { layer, field, from, at, size } of runsOf(shape.key)) {
    const base = positions[layer].baseOf(field, miss);
    for (let done = 0; done < size; ) {
      const [[, length]] = chunks(Math.min(size - done, 8 - ((at + done) % 8)));
      place(at + done, loadBytes(length, base, from + done));
      done += length;
    }
  }
  for (const { layer, field, at, size } of shape.key) {
    let value: I32;
    if ('member' in field) value = readMetadata(subject, field).and(2 ** field.width - 1);
    else if ('computed' in field) value = compute(subject, field.computed, field.width, miss, undecided);
    else if ('followedBy' in field) value = positions[layer].isFollowedBy(field.followedBy);
    else if (isWholeBytes(field)) continue;
    else value = readBits(f, positions[layer].baseOf(field, miss), field);
    const bytes = f.let('bytes', (size === 2 ? swap16 : swap32)(f.let('value', value)));
    for (let lane = 0; lane < size; lane += 2)
      place(
        at + lane,
        bytes
          .shr(lane * 8)
          .and(0xffff)
          .wide(),
      );
  }
  const mask = shape.keyMask && Buffer.from(shape.keyMask);
  return parts.map((pieces, n) => {
    const word = pieces.length > 0 ? pieces.reduce((all, piece) => all.or(piece)) : i64(0);
    return f.let('word', mask ? word.and(mask.readBigUInt64LE(n * 8)) : word);
  });
}

/** Generates `body` for usual packets and for all others, unless one body would do as well. */
function inEitherBuild(subject: Subject, layers: readonly Layer[], body: (frame: Position) => void): void {
  const { f, packet } = subject;
  const any = (): void => body(Position.of(f, packet));
  if (!mayBeUsual(layers)) any();
  else {
    const flags = f.let('usual', usualFlagsOf(packet));
    const usual = (): void => {
      subject.whenUsual?.();
      body(Position.of(f, packet, { usual: flags }));
    };
    f.if(flags, usual, any);
  }
}

/** Tests a packet against a shape's guards, and reads its key. */
export function gatherKey(
  subject: Subject,
  shape: MatchShape,
  miss: Label,
  undecided?: Label,
  read?: KeyReader,
): I64[] {
  for (const guard of shape.guards) miss.goIf(readMetadata(subject, guard).and(guard.mask).ne(guard.value));
  const key = Array.from({ length: shape.keySize / 8 }, () => subject.f.let('key', i64(0)));
  inEitherBuild(subject, shape.layers, (frame) => {
    const words = read?.(subject, frame, miss, undecided) ?? keyWords(shape, subject, frame, miss, undecided);
    for (const [n, word] of words.entries()) key[n].set(word);
  });
  return key;
}

export const keyIn = (probe: I32, { keySize }: Pick<MatchShape, 'keySize'>): I64[] =>
  Array.from({ length: keySize / 8 }, (_, n) => loadBytes(8, probe, Probe.key.offset + n * 8));

/** Whether a rule's key differs from another. */
export function keyDiffers(key: readonly I64[], rule: I32): I32 {
  const differences = key.map((word, n) => word.xor(loadBytes(8, rule, RuleRecord.match.offset + n * 8)));
  return differences.reduce((all, next) => all.or(next), i64(0)).ne(0);
}

/** The probes of one lookup, in the worker's scratch space. */
export class Probes {
  private readonly stride: number;
  private readonly first: Local;
  private readonly end: Local;

  constructor(
    private readonly f: FunctionBuilder,
    private readonly shape: MatchShape,
    private readonly worker: I32,
    private readonly readKey?: KeyReader,
  ) {
    this.stride = Probe.SIZE + alignUp(shape.keySize, 16);
    this.first = f.let('probes', worker.add(WorkerRecord.probes.offset));
    this.end = f.let('probesEnd', this.first);
  }

  /** Makes a probe for each packet before `stop` that has the shape's headers. `also` sees the key in registers. */
  gather(table: I32, stop: I32, also?: (probe: I32, key: I64[], place: I32) => void): void {
    const { f } = this;
    f.for(this.worker, stop, 4, (place, skip) => {
      const winner = f.let('winner', winnerAt(place));
      f.if(winner, () => skip.goIf(outranks(table, winner).isZero()));
      f.block((undecided) => {
        this.add(place, skip, undecided, also);
        skip.go();
      });
      setFlag({ f, worker: this.worker, packet: f.let('packet', packetAt(place)) }, Flag.undecided);
      put(f, this.worker, WorkerRecord.undecided, 1);
    });
  }

  /** Makes a probe for the first packet of the batch, if it has the shape's headers, and leaves the packet as it is. */
  inspect(): void {
    this.f.block((skip) => this.add(this.worker, skip));
  }

  private add(place: I32, skip: Label, undecided?: Label, also?: (probe: I32, key: I64[], place: I32) => void): void {
    const { f, shape, end: probe } = this;
    const packet = f.let('packet', packetAt(place));
    const subject = { f, worker: this.worker, packet };
    const fill = (miss: Label): void => {
      const key = gatherKey(subject, shape, miss, undecided, this.readKey);
      for (const [n, word] of key.entries()) f.store(8, probe, Probe.key.offset + n * 8, word);
      also?.(probe, key, place);
    };
    // An inverted rule matches a packet that lacks its headers, so that gets a probe too, with a tag of 0.
    if (shape.inverted) put(f, probe, Probe.tag, 0);
    if (shape.inverted) f.block(fill);
    else fill(skip);
    put(f, probe, Probe.place, place);
    probe.increase(this.stride);
  }

  /** Makes the rule the winner at a probe's place, if it beats the one that is there. */
  propose(probe: I32, rule: I32): void {
    this.proposeAt(this.f.let('place', get(probe, Probe.place)), rule);
  }

  proposeAt(place: I32, rule: I32): void {
    const { f } = this;
    const winner = f.let('winner', winnerAt(place));
    f.block((beaten) => {
      f.if(winner, () => {
        beaten.goIf(outranks(rule, winner).isZero());
        skipIfPassed(f, this.worker, place, rule, beaten);
      });
      setWinner(f, place, rule);
    });
  }

  /**
   * Reads at some offsets from each probe's candidate, in a loop that is so short that the cache misses overlap. How many do
   * is limited by the loads that the processor can have under way, so each load counts.
   */
  warm(...offsets: number[]): void {
    const { f } = this;
    const sum = f.let('sum', 0);
    this.each((probe) => {
      const candidate = f.let('candidate', get(probe, Probe.candidate));
      const address = offsets.some((offset) => offset < 0) ? f.let('address', max(candidate, ROOT)) : candidate;
      for (const offset of offsets) sum.increase(load32(address.add(offset)));
    });
    put(f, this.worker, WorkerRecord.scratch, sum);
  }

  /** For a table that is too large for the cache: reads the candidate rules, each of which may lie across two lines. */
  warmCandidates(): void {
    this.warm(-TYPICAL_ACTION_DATA, RuleRecord.SIZE + Math.max(0, this.shape.keySize - 4));
    put(this.f, this.worker, WorkerRecord.cold, 1);
  }

  get isEmpty(): I32 {
    return this.end.eq(this.first);
  }

  each(body: Parameters<FunctionBuilder['for']>[3]): void {
    this.f.for(this.first, this.end, this.stride, body);
  }
}
