import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // Forwarders all pin their workers to the same core, so more files at once would gain nothing.
    maxWorkers: 2,
    isolate: false,
    // Node would spend a tenth of a second on them at each of several hundred starts.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
