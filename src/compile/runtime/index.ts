import { ModuleBuilder } from '../../codegen/wasm/module.js';
import { defineHashKey } from '../match/key-hash.js';
import { ENTROPY, encapsulationHash } from '../packet/flow-hash.js';
import { Position } from '../packet/position.js';
import { definePipeline } from './pipeline.js';
import { definePortKernels } from './port-kernels.js';
import { defineRouting } from './routing.js';

/** The code that does not depend on the rules. datapath/runtime.ts has the types of its exports. */
export function runtimeModule(): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  definePipeline(module, module.import('installParts', 0));
  defineRouting(module);
  definePortKernels(module);
  return module.encode();
}

/** What the control thread must compute exactly as the workers do. */
export function controlModule(): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  defineHashKey(module);
  return module.encode();
}

/** `flow hash` runs the workers' own code, on a descriptor that the control thread fills. */
export function entropyModule(): Uint8Array<ArrayBuffer> {
  const module = new ModuleBuilder();
  for (const [field, of] of Object.entries(ENTROPY))
    module.function(field, ['packet'], (f, packet) => of(encapsulationHash(f, Position.of(f, packet))));
  return module.encode();
}
