import { readFileSync } from 'node:fs';

const NEWLINE = 10;

/** How many more memory mappings the kernel would give this process. Without /proc there is no telling. */
export function spareMappings(): number {
  try {
    const most = Number(readFileSync('/proc/sys/vm/max_map_count', 'utf8'));
    const maps = readFileSync('/proc/self/maps');
    let used = 0;
    for (let at = maps.indexOf(NEWLINE); at >= 0; at = maps.indexOf(NEWLINE, at + 1)) used++;
    return most - used;
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}
