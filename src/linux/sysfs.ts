/** The kernel's small files under /sys and /proc. A container or an older kernel may lack any of them. */
import { readdirSync, readFileSync } from 'node:fs';
import { readLink } from './interface.js';

export function readAttribute(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch {
    return undefined;
  }
}

export function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

/** /sys shows the interfaces of the network namespace that mounted it, where the name may be another's. */
export function interfaceFolder(name: string): string | undefined {
  const [folder, link] = [`/sys/class/net/${name}`, readLink(name)];
  const isSame =
    link && readAttribute(`${folder}/ifindex`) === `${link.index}` && readAttribute(`${folder}/address`) === link.mac;
  return isSame ? folder : undefined;
}
