/** Calls Weir's own functions inside a lab, which is quicker than starting a forwarder there. */
import { execFileSync } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { inNamespace } from '../../src/linux/interface.js';

/** Runs `body` with this thread in the lab's switch. */
export function inSwitch(lab, body) {
  const fd = openSync(`/run/netns/${lab.namespace('switch')}`, 'r');
  try {
    return inNamespace(fd, body);
  } finally {
    closeSync(fd);
  }
}

/** Runs lines of `ip` commands, without that word. */
export function ip(lab, place, lines) {
  execFileSync('ip', ['-n', lab.namespace(place), '-batch', '-'], { input: `${lines}\n`, stdio: 'pipe' });
}
