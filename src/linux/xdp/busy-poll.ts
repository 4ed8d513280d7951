/** A socket's system calls run the driver, in place of its interrupts: Documentation/networking/napi.rst. */
import { check, libc } from '../libc.js';
import { interfaceFolder, readAttribute } from '../sysfs.js';

export const BUSY_POLL_CONSTANTS = {
  SOL_SOCKET: 1,
  SO_BUSY_POLL: 46,
  SO_PREFER_BUSY_POLL: 69,
  SO_BUSY_POLL_BUDGET: 70,
};
const K = BUSY_POLL_CONSTANTS;

/** A call that does not block polls once, so the microseconds of SO_BUSY_POLL need only be more than none. */
const SOCKET_OPTIONS = [
  [K.SO_PREFER_BUSY_POLL, 1],
  [K.SO_BUSY_POLL, 20],
  [K.SO_BUSY_POLL_BUDGET, 64],
];

/** What keeps an interface's interrupts masked from one poll to the next, with the values that suit. */
const DEFERRAL = { napi_defer_hard_irqs: 2, gro_flush_timeout: 200_000 };

export function preferBusyPolling(socket: number): void {
  for (const [option, value] of SOCKET_OPTIONS) {
    const word = new Uint8Array(Uint32Array.of(value).buffer);
    check(
      libc.setsockopt(socket, K.SOL_SOCKET, option, word, word.length),
      'turning busy polling on, which needs Linux 5.11 and CAP_NET_ADMIN',
    );
  }
}

/** The settings outlast the process, so they are the administrator's to make. */
export function busyPollWarnings(name: string): string[] {
  const folder = interfaceFolder(name);
  const cures = Object.entries(DEFERRAL)
    .filter(([setting]) => folder && readAttribute(`${folder}/${setting}`) === '0')
    .map(([setting, value]) => `echo ${value} > ${folder}/${setting}`);
  return cures.length > 0 ? [`its interrupts go on in spite of busy polling; run "${cures.join('; ')}"`] : [];
}
