/**
 * Each thread loads one file. Two hundred modules would triple the time to start, and V8 folds a record's offsets into
 * the code only when they are constants of the same module.
 */
import { defineConfig } from 'rolldown';

const shared = { platform: 'node', external: ['koffi', 'piscina'] } as const;
const programs = {
  weir: 'src/cli/main',
  control: 'workers/control',
  datapath: 'workers/datapath',
  'flow-perf': 'workers/flow-perf',
};

export default defineConfig([
  ...Object.entries(programs).map(([name, entry]) => ({
    ...shared,
    input: `${entry}.ts`,
    output: { file: `dist/bundle/${name}.cjs`, format: 'cjs', codeSplitting: false, dynamicImportInCjs: false },
  })),
  {
    ...shared,
    input: ['src/index.ts', 'src/ring.ts', 'src/xdp.ts'],
    output: { dir: 'dist/bundle', chunkFileNames: '[name]-chunk.js' },
  },
]);
