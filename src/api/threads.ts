import { createRequire } from 'node:module';
import type { Piscina } from 'piscina';

/** It takes 20 ms, which commands that open no forwarder are spared. */
export const loadPiscina = (): typeof Piscina => createRequire(import.meta.url)('piscina');

/** Where the threads' entry points are. They are always built JavaScript, even when this file is run from source. */
export function entryPoint(name: 'control' | 'datapath' | 'flow-perf'): URL {
  return new URL(`../../dist/bundle/${name}.cjs`, import.meta.url);
}
