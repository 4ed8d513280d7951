import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

let collector = globalThis.gc;

/**
 * Frees this thread's dead modules and buffers now. Weir's threads make so little garbage that V8 would leave them
 * for long. The flag is the whole process's, so it is put back.
 */
export function collectGarbage(): void {
  // Another thread that does the same may put the flag back too soon.
  while (!collector) {
    setFlagsFromString('--expose-gc');
    collector = runInNewContext('globalThis.gc');
    setFlagsFromString('--no-expose-gc');
  }
  collector();
}
