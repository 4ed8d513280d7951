/** Another build of Weir in the place of a workload's peer. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Contender } from './workload.js';

const PROGRAM = fileURLToPath(new URL('programs/contender.ts', import.meta.url));

export interface Build {
  readonly contender: Contender;
  close(): void;
}

/** A process of its own holds the build, and is idle between its rounds. */
export async function openBuild(checkout: string, workload: string, scratch: string): Promise<Build> {
  const child = fork(PROGRAM, [checkout, workload, mkdtempSync(join(scratch, 'build-'))], { cwd: checkout });
  const ended = once(child, 'exit').then(([status]) => new Error(`the build in ${checkout} ended with ${status}`));
  async function answer(): Promise<number[]> {
    const outcome = await Promise.race([once(child, 'message'), ended]);
    if (outcome instanceof Error) throw outcome;
    return outcome[0];
  }
  await answer();
  return {
    contender(samples) {
      child.send(samples);
      return answer();
    },
    close: () => child.connected && child.disconnect(),
  };
}
