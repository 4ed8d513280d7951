import type { Command } from 'commander';
import { connectControl } from '../operate/control-socket.js';
import { ExitStatus } from './output.js';
import { explain, runShell, show } from './shell.js';

export const CONTROL_OPTION = [
  '--control <socket>',
  'the control socket (default: weir.sock in your runtime folder)',
] as const;

async function ctl(words: string[], { control, json }: { control?: string; json?: boolean }): Promise<void> {
  const { ask, close } = await connectControl(control);
  try {
    const isAnswered = words.length > 0 && (await explain(ask, words.join(' '), json));
    if (isAnswered) return;
    const succeeded =
      words.length > 0
        ? show(await ask('run', { script: words.join(' '), folder: process.cwd() }), json)
        : await runShell(ask, { json });
    if (!succeeded) process.exitCode = ExitStatus.failure;
  } finally {
    close();
  }
}

export function addCtl(program: Command): void {
  program
    .command('ctl')
    .description('run a command in a running forwarder, or open its shell')
    .argument('[command...]', "a command in testpmd's language")
    .option(...CONTROL_OPTION)
    .option('--json', 'print each answer as a line of JSON')
    .action(ctl);
}
