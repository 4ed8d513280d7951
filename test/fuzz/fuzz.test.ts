import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { seeded } from '../support/random.js';
import { scratch } from '../support/scratch.js';
import { TARGETS } from './targets.js';

/** `npm run fuzz` gives each target ten minutes. WEIR_FUZZ_SEED says where to begin, as when repeating a failure. */

const SECONDS = Number(process.env.WEIR_FUZZ_SECONDS ?? 0);
const FIRST_SEED = Number(process.env.WEIR_FUZZ_SEED ?? 1);

test.for(Object.keys(TARGETS))('fuzzing %s finds no crash', { timeout: SECONDS * 1000 + 60_000 }, async (name) => {
  const [folder, deadline] = [scratch()(''), Date.now() + SECONDS * 1000];
  let [seed, inputs, input] = [FIRST_SEED, 0, ''];
  const trying = (text) => {
    input = text;
    inputs++;
  };
  do {
    try {
      await TARGETS[name](seeded(seed), trying, folder);
    } catch (error) {
      error.message = `seed ${seed}, input ${input.slice(0, 2000)}\n${error.message}`;
      throw error;
    }
    await setImmediate(seed++);
  } while (Date.now() < deadline);
  if (SECONDS > 0) console.log(`${name}: ${inputs} inputs from ${seed - FIRST_SEED} seeds`);
  expect(inputs).toBeGreaterThan(0);
});
