/** Where the threads' entry points are. They are always built JavaScript, even when this file is run from source. */
export function entryPoint(name: 'control' | 'datapath' | 'flow-perf'): URL {
  return new URL(`../../dist/workers/${name}.js`, import.meta.url);
}
