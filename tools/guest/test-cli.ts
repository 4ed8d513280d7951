/** `npm run test:kernels`: runs the tests that depend on the kernel or a driver, in a guest of each kernel. */
import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { Command, Option } from 'commander';
import { CHECKOUT, runInGuest } from './guest.js';
import { quote } from './initramfs.js';
import { SERIES, type Series } from './kernels.js';
import { MACHINES, type MachineName } from './machines.js';

/** Those of `npm test` that run in the guest as well. */
const DEVICE_TESTS = ['test/devices.test.ts', 'test/links.test.ts'];
const GUEST_TESTS = 'test/kernels';
const SECONDS = 1800;

function allTests(): string[] {
  const names = readdirSync(join(CHECKOUT, GUEST_TESTS), { recursive: true }) as string[];
  return [...DEVICE_TESTS, ...names.filter((name) => name.endsWith('.test.ts')).map((name) => join(GUEST_TESTS, name))];
}

/** A test that needs another machine than the plain one lies in a folder of that machine's name. */
function machineFor(file: string): MachineName {
  const folder = basename(dirname(file));
  return Object.hasOwn(MACHINES, folder) ? (folder as MachineName) : 'plain';
}

/** Boots each machine that the files need, in turn. Resolves to a line for each that failed. */
async function testKernel(series: Series, files: string[], pattern?: string): Promise<string[]> {
  const failures: string[] = [];
  for (const name of new Set(files.map(machineFor))) {
    const words = [...files.filter((file) => machineFor(file) === name), ...(pattern ? ['-t', pattern] : [])];
    const command = `NO_COLOR=1 WEIR_REQUIRE_ALL=1 node_modules/.bin/vitest run ${words.map(quote).join(' ')}`;
    const print = (line: string): void => console.log(`${series.padEnd(4)} | ${line}`);
    try {
      const status = await runInGuest({ series, machine: MACHINES[name], command, seconds: SECONDS, print });
      if (status !== 0) failures.push(`tests failed on Linux ${series}, in the ${name} machine`);
    } catch (error) {
      failures.push((error as Error).message);
    }
  }
  return failures;
}

const program = new Command('npm run test:kernels --')
  .description("Runs tests in QEMU guests with Debian's kernels")
  .argument('[files...]', `test files; by default the device tests and all in ${GUEST_TESTS}`)
  .addOption(new Option('--kernel <series>', 'only this kernel').choices(SERIES))
  .option('-t, --name <pattern>', 'only the tests whose names match')
  .parse();

const { kernel, name } = program.opts();
const files = program.args.length ? program.args.map((file) => relative(CHECKOUT, resolve(file))) : allTests();
for (const file of files) if (!existsSync(join(CHECKOUT, file))) program.error(`there is no test file ${file}`);

const kernels: Series[] = kernel ? [kernel] : SERIES;
// A guest spends most of its time starting programs, on one CPU, so the kernels are tested side by side.
const failures = (await Promise.all(kernels.map((series) => testKernel(series, files, name)))).flat();
console.log(failures.length ? failures.join('\n') : `passed on Linux ${kernels.join(' and ')}`);
process.exitCode = failures.length ? 1 : 0;
