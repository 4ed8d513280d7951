/** `npm run guest`: runs one shell command on another kernel. */
import { Command, InvalidArgumentError, Option } from 'commander';
import { runInGuest } from './guest.js';
import { SERIES } from './kernels.js';
import { MACHINES, type MachineName } from './machines.js';

function seconds(text: string): number {
  if (!/^[1-9]\d{0,5}$/.test(text)) throw new InvalidArgumentError('It must be a whole number from 1 to 999999.');
  return Number(text);
}

const program = new Command('npm run guest --')
  .description('Runs a shell command as root, in the checkout, in a QEMU guest')
  .argument('<command>', 'the command, as one word')
  .addOption(new Option('--kernel <series>', "which of Debian's kernels").choices(SERIES).default(SERIES.at(-1)))
  .addOption(new Option('--machine <name>', 'which guest').choices(Object.keys(MACHINES)).default('plain'))
  .option('--append <option...>', "more options for the kernel's command line", [])
  .option('--share <folder...>', 'more folders for the guest to read', [])
  .option('--timeout <seconds>', 'when to end the guest', seconds, 600)
  .parse();

const { kernel, machine: name, append, share, timeout } = program.opts();
const machine = MACHINES[name as MachineName];
try {
  process.exitCode = await runInGuest({
    series: kernel,
    machine: { ...machine, kernelOptions: [...machine.kernelOptions, ...append] },
    command: program.args[0],
    seconds: timeout,
    shares: share,
  });
} catch (error) {
  console.error(`guest: ${(error as Error).message}`);
  process.exitCode = 1;
}
