import { defineConfig } from 'vitest/config';
import { IN_GUEST, patience } from './test/support/pace.js';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: IN_GUEST ? [] : ['test/kernels/**'],
    // Forwarders all pin their workers to the same core, so more files at once would gain nothing.
    // In a guest the files also share the cards.
    maxWorkers: IN_GUEST ? 1 : 2,
    isolate: false,
    // Node would spend a tenth of a second on them at each of several hundred starts.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: patience(60_000),
    hookTimeout: patience(60_000),
    ...(IN_GUEST && { reporters: ['verbose'] }),
  },
});
