import { setFlagsFromString } from 'node:v8';
import { type Code, flatten, name, sized, TYPE_CODES, unsigned, vector } from './encoding.js';
import { type I32, Int, i32 } from './expression.js';
import { type Body, type Callee, FunctionBuilder, ROUTINES } from './function.js';

const MAGIC = [0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
export const SECTION = { custom: 0, type: 1, import: 2, function: 3, export: 7, code: 10 };
const MAX_PAGES = 65536;

/**
 * Assembles a module that imports `env.memory`, and `env.table` if it calls through one. Writing the binary form
 * directly takes a tenth of the time that a text assembler needs, and that time is paid for every new shape.
 */
export class ModuleBuilder {
  private readonly types: string[] = [];
  private readonly imported = new Map<string, Callee & { entry: Code }>();
  private readonly functions: { title: string; type: number; builder: FunctionBuilder; index: Code[] }[] = [];
  private usesTable = false;

  /** Imports `env.<title>`. */
  import(title: string, parameters: number, hasResult = false): Callee {
    const callee = this.imported.get(title) ?? {
      index: unsigned(this.imported.size),
      entry: [name('env'), name(title), 0x00, this.typeOf(parameters, hasResult)],
    };
    this.imported.set(title, callee);
    return callee;
  }

  /** Defines and exports a function. It has a result if `body` returns one. */
  function(title: string, parameterNames: readonly string[], body: Body): Callee {
    const builder = new FunctionBuilder(parameterNames, (routine, parameters) =>
      this.import(routine, parameters, true),
    );
    const result = body(builder, ...builder.parameters);
    if (result !== undefined) builder.emit(i32(result).code);
    const defined = { title, type: this.typeOf(parameterNames.length, result !== undefined), builder, index: [] };
    this.functions.push(defined);
    return defined;
  }

  /** Calls the function in a slot of the table for its result. */
  callSlot(slot: I32, ...values: I32[]): I32 {
    this.usesTable = true;
    const type = this.typeOf(values.length, true);
    return new Int('i32', [values.map((value) => value.code), slot.code, 0x11, type, 0]);
  }

  encode(): Uint8Array<ArrayBuffer> {
    for (const [n, { index }] of this.functions.entries()) index[0] = unsigned(this.imported.size + n);
    const functions = [...this.imported.values()].map(({ entry }) => entry);
    const memory = [name('env'), name('memory'), 0x02, 0x03, 1, unsigned(MAX_PAGES)];
    const table = [name('env'), name('table'), 0x01, 0x70, 0x00, 0];
    const each = (entry: (f: (typeof this.functions)[number], index: Code) => Code): Code =>
      vector(this.functions.map((f) => entry(f, f.index)));
    const localNames = ({ variables }: FunctionBuilder): Code =>
      vector(variables.map((variable, n) => [unsigned(n), name(variable.name)]));
    const names = [
      [name('name'), 1, sized(each((f, index) => [index, name(f.title)]))],
      [2, sized(each((f, index) => [index, localNames(f.builder)]))],
    ];
    return Uint8Array.from(
      flatten([
        MAGIC,
        [SECTION.type, sized(vector(this.types.map((type) => JSON.parse(type))))],
        [SECTION.import, sized(vector([...functions, memory, ...(this.usesTable ? [table] : [])]))],
        [SECTION.function, sized(each((f) => f.type))],
        [SECTION.export, sized(each((f, index) => [name(f.title), 0x00, index]))],
        [SECTION.code, sized(each((f) => f.builder.encode()))],
        [SECTION.custom, sized(names)],
      ]),
    );
  }

  private typeOf(parameters: number, hasResult: boolean): number {
    const integers = (count: number): Code => vector(Array(count).fill(TYPE_CODES.i32));
    const type = JSON.stringify([0x60, integers(parameters), integers(hasResult ? 1 : 0)]);
    if (!this.types.includes(type)) this.types.push(type);
    return this.types.indexOf(type);
  }
}

/**
 * Compiles every function with V8's optimising tier before it returns, so that baseline code never meets traffic.
 * The flags are the whole process's, so they are put back for the sake of the program that Weir lives in.
 */
function compile(bytes: Uint8Array<ArrayBuffer>): WebAssembly.Module {
  const lazyTiers = ['liftoff', 'wasm-tier-up', 'wasm-dynamic-tiering', 'wasm-lazy-compilation'];
  // Copying the loops, most of which are for rare headers, would double the time to compile and gain nothing.
  // Generated code never recurses, and a check of the stack in every turn of a loop would only take a register.
  const unwanted = [...lazyTiers, 'wasm-loop-unrolling', 'wasm-loop-peeling', 'wasm-stack-checks'];
  setFlagsFromString(unwanted.map((flag) => `--no-${flag}`).join(' '));
  try {
    return new WebAssembly.Module(bytes);
  } finally {
    setFlagsFromString(unwanted.map((flag) => `--${flag}`).join(' '));
  }
}

/** A compiled module, with the subroutines that it imports. It can be posted to another thread. */
export interface Program {
  readonly module: WebAssembly.Module;
  readonly routines: Readonly<Record<string, Program>>;
}

const compiledRoutines = new Map<string, Program>();

export function optimise(bytes: Uint8Array<ArrayBuffer>): Program {
  const [module, routines] = [compile(bytes), {} as Record<string, Program>];
  for (const { name: title } of WebAssembly.Module.imports(module)) {
    const routine = ROUTINES.get(title);
    if (routine && !compiledRoutines.has(title)) {
      const builder = new ModuleBuilder();
      builder.function(title, routine.parameterNames, routine.body);
      compiledRoutines.set(title, optimise(builder.encode()));
    }
    if (routine) routines[title] = compiledRoutines.get(title) as Program;
  }
  return { module, routines };
}

type Environment = WebAssembly.ModuleImports & { readonly memory: WebAssembly.Memory };

/** This thread's instances of the subroutines, for each memory. */
const instances = new WeakMap<WebAssembly.Memory, WebAssembly.ModuleImports>();

export function instantiate<Exports>({ module, routines }: Program, env: Environment): Exports {
  const { memory } = env;
  const shared = instances.get(memory) ?? {};
  instances.set(memory, shared);
  for (const [title, routine] of Object.entries(routines))
    shared[title] ??= instantiate<WebAssembly.ModuleImports>(routine, { memory })[title];
  return new WebAssembly.Instance(module, { env: { ...shared, ...env } }).exports as Exports;
}
