/** Checks that a folder of src/ imports only from the rows below its own, and that no files import each other in a circle. */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** From the top, as in docs/architecture.md. */
const ROWS = [
  ['cli', 'workers', 'index.ts', 'ring.ts', 'xdp.ts'],
  ['command'],
  ['api'],
  ['control'],
  ['datapath', 'compile'],
  ['ports', 'classify', 'qos'],
  ['flow'],
  ['protocol', 'linux'],
  ['memory'],
  ['wasm'],
];

const root = process.argv[2] ?? 'src';
const folderOf = (file: string): string => file.split('/')[0];
const rowOf = (file: string): number => ROWS.findIndex((row) => row.includes(folderOf(file)));
const files = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.ts'));
const problems: string[] = [];

/** Types vanish when the code is built, so only the other imports can form a circle. */
const runtimeImports = new Map<string, string[]>();

for (const file of files) {
  if (rowOf(file) < 0) problems.push(`${file} is in no layer`);
  const imports = [
    ...readFileSync(join(root, file), 'utf8').matchAll(
      /(?:^(?:import|export)( type)?[^;]*? from |import\()'(\.[^']*)\.js'/gm,
    ),
  ];
  const targets = imports.map(([, typeOnly, path]) => ({ typeOnly, target: join(dirname(file), `${path}.ts`) }));
  for (const { target } of targets) {
    if (folderOf(target) !== folderOf(file) && rowOf(target) <= rowOf(file))
      problems.push(`${file} imports ${target}, which is not below it`);
  }
  runtimeImports.set(
    file,
    targets.filter(({ typeOnly }) => !typeOnly).map(({ target }) => target),
  );
}

const finished = new Set<string>();
function visit(file: string, path: readonly string[]): void {
  if (path.includes(file))
    problems.push(`a circle of imports: ${[...path.slice(path.indexOf(file)), file].join(' > ')}`);
  else if (!finished.has(file)) for (const target of runtimeImports.get(file) ?? []) visit(target, [...path, file]);
  finished.add(file);
}
for (const file of files) visit(file, []);

for (const problem of problems) console.error(problem);
console.log(`Checked the layering of ${files.length} files: ${problems.length} problems.`);
process.exitCode = problems.length > 0 ? 1 : 0;
