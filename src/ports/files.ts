/** Opening the user's files, with errors that say what to do. */
import {
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fsyncSync,
  lstatSync,
  openSync,
  readlinkSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { SetupError } from './errors.js';
import type { DeviceSpec } from './spec.js';

/** The system's own words for a failed file operation. */
export function causeOf(error: unknown): string {
  const { errno, message } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno ?? 0)?.[1] ?? message;
}

export function fileError(verb: 'read' | 'write', path: string, error: unknown): SetupError {
  const { code } = error as NodeJS.ErrnoException;
  const folder = dirname(resolve(path));
  if (code === 'EISDIR') return new SetupError(`cannot ${verb} ${path}: it is a folder; name a file`);
  const advice =
    code !== 'ENOENT' ? '' : verb === 'read' ? ` (looked in ${folder})` : `; create the folder ${folder} first`;
  return new SetupError(`cannot ${verb} ${path}: ${causeOf(error)}${advice}`);
}

/** The file has its old text or all of the new, whatever happens. A link is followed, and the permissions stay. */
export function writeAtomically(path: string, produce: (append: (text: string) => void) => void): void {
  let temporary: string | undefined;
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    const target = stats?.isFile() ? realpathSync(path) : path;
    if (!stats || stats.isFile()) temporary = join(dirname(target), `.weir-${process.pid}-${Date.now()}`);
    const fd = openSync(temporary ?? target, temporary ? 'wx' : constants.O_WRONLY | constants.O_NONBLOCK);
    try {
      if (stats?.isFile()) fchmodSync(fd, stats.mode);
      produce((text) => writeFileSync(fd, text));
      if (temporary) fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
    if (temporary) renameSync(temporary, target);
  } catch (error) {
    if (temporary && existsSync(temporary)) rmSync(temporary);
    throw (error as NodeJS.ErrnoException).syscall ? fileError('write', path, error) : error;
  }
}

/** The same for every name of one regular file, whether or not it exists yet. Devices and pipes have none. */
export function identity(path: string): string | undefined {
  try {
    const stats = statSync(path, { throwIfNoEntry: false, bigint: true });
    if (stats) return stats.isFile() ? `${stats.dev}:${stats.ino}` : undefined;
    // Writing through a link to nothing makes the file that it names. A circle of links has failed `stat` already.
    const folder = realpathSync.native(dirname(path));
    if (!lstatSync(path, { throwIfNoEntry: false })) return join(folder, basename(path));
    const target = readlinkSync(path);
    return identity(isAbsolute(target) ? target : `${folder}/${target}`);
  } catch {
    return undefined;
  }
}

export function captureFiles(ports: readonly DeviceSpec[], half: 'rx' | 'tx'): string[] {
  return ports.flatMap((spec) => (spec.type === 'pcap' && spec[half]) || []);
}

export const isPipe = (path: string): boolean => existsSync(path) && statSync(path).isFIFO();

/** Refuses an output that would overwrite an input or another output. */
export function checkOutputs(
  inputs: readonly string[],
  outputs: readonly string[],
  otherOutputs: readonly string[] = [],
): void {
  const taken = new Map([
    ...otherOutputs.map((path) => [identity(path), `the output ${path}`] as const),
    ...inputs.map((path) => [identity(path), `the input ${path}`] as const),
  ]);
  for (const path of outputs) {
    const file = identity(path);
    if (file && taken.has(file))
      throw new SetupError(`the output ${path} is also ${taken.get(file)}; choose another name`);
    taken.set(file, `the output ${path}`);
  }
}
