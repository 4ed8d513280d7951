/** The files that a forwarder reads and writes, so that none of its outputs lands on another of them. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { SetupError } from './errors.js';
import { captureFiles, checkOutputs, identity } from './files.js';
import { type PortSpec, toPortSpec } from './spec.js';

/** A `part` is a script that another one loads, and `data` is what a command reads. */
export type InputKind = 'script' | 'part' | 'data';

const FEWEST_TO_PRUNE = 1024;

/**
 * Files are kept by name and compared when it matters, because an editor or `config save` puts another file in a name's
 * place. What was read once stays an input for as long as it exists, since a reload may read it again.
 */
export class FileUses {
  private readonly inputs = new Map<string, InputKind>();
  private readonly outputs: string[] = [];
  private pruneAt = FEWEST_TO_PRUNE;

  constructor(private readonly ports: () => readonly { readonly spec: string }[]) {}

  /** Refuses a file that is being written, or will be. */
  addInput(path: string, kind: InputKind): void {
    this.checkInput(path);
    if (this.inputs.size >= this.pruneAt) this.prune();
    if (this.inputs.get(resolve(path)) !== 'script') this.inputs.set(resolve(path), kind);
  }

  /** For a file that is not a port's, and that is written at the end. */
  addOutput(path: string): void {
    this.checkOutput(path);
    this.outputs.push(resolve(path));
  }

  /** Refuses a file that has a use, unless that is as an input of a kind that may be replaced. */
  checkOutput(path: string, replaceable: readonly InputKind[] = []): void {
    this.prune();
    const kept = [...this.inputs].filter(([, kind]) => !replaceable.includes(kind)).map(([input]) => input);
    checkOutputs([...kept, ...this.captures('rx')], [path], [...this.outputs, ...this.captures('tx')]);
  }

  /** For one that is about to be attached. */
  checkPort(spec: PortSpec): void {
    for (const path of captureFiles([spec], 'rx')) this.checkInput(path);
    for (const path of captureFiles([spec], 'tx')) this.checkOutput(path);
  }

  private checkInput(path: string): void {
    const file = identity(path);
    const output = file && [...this.outputs, ...this.captures('tx')].find((each) => identity(each) === file);
    if (output) throw new SetupError(`the output ${output} is also the input ${path}; choose another name`);
  }

  private captures(half: 'rx' | 'tx'): string[] {
    const specs = this.ports().flatMap(({ spec }) => (spec.startsWith('pcap') ? toPortSpec(spec) : []));
    return captureFiles(specs, half);
  }

  private prune(): void {
    for (const path of this.inputs.keys()) if (!existsSync(path)) this.inputs.delete(path);
    this.pruneAt = Math.max(FEWEST_TO_PRUNE, 2 * this.inputs.size);
  }
}
