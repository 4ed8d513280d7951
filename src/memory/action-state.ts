/** The records in which actions keep their state. */
import { layout } from './layout.js';

/** Nanoseconds by which a timer's last hit may lag. */
export const TIMER_RESOLUTION = 1_000_000;

/** An `age` action. Workers write `lastHit`, and the control thread the rest. */
export const Timer = layout({
  /** 0 stands for the start of the clock. */
  lastHit: 'u64',
  /** Of the rule, or of the indirect action. */
  id: 'f64',
  timeout: 'u32',
  /** Its neighbours in a slot of the timing wheel. */
  next: 'u32',
  previous: 'u32',
  port: 'u8',
  indirect: 'u8',
  /** The flow queue that made its rule, plus 1, or 0. */
  queue: 'u16',
});

/** An indirect action. An update replaces its data in one store. */
export const SharedRecord = layout({ data: 'u32' });
