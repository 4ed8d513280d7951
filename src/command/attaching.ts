/** `port attach` and `port detach`. */

import { resolve } from 'node:path';
import { formatPortSpec, type PortSpec, toPortSpec } from '../ports/spec.js';
import { specOfVdev } from '../ports/vdev.js';
import { refuseInReplacement } from './configuration.js';
import type { Command, Session } from './session.js';
import { parseInteger } from './words.js';

/** As `--port` or `--vdev` takes it. Its files are relative to the script. */
function specOf(text: string, folder: string): PortSpec {
  const spec = toPortSpec(text.startsWith('net_') ? specOfVdev(text) : text);
  if (spec.type !== 'pcap') return spec;
  for (const half of ['rx', 'tx'] as const) if (spec[half]) spec[half] = resolve(folder, spec[half]);
  return spec;
}

/** A saved configuration names its ports by number, and one that is loaded again must not attach its ports twice. */
function attachedAlready(
  { forwarder, replacing, rehearsing }: Session,
  spec: string,
  wanted?: number,
): number | undefined {
  if (wanted !== undefined)
    return forwarder.ports().find((port) => port.id === wanted && (rehearsing || port.spec === spec))?.id;
  if (!replacing) return undefined;
  const inventory = forwarder.client.connection.call('inventory');
  return inventory.find(({ port, attached }) => attached === spec && !replacing.claimedPorts.includes(port))?.port;
}

export const ATTACH_COMMANDS: Command[] = [
  {
    name: 'port attach',
    about: 'Opens another port, as --port or --vdev describes it',
    parse(words, session) {
      const wanted = parseInteger(words.peek ?? '') === undefined ? undefined : words.portNumber();
      const text = words.path('a port such as tap:t0');
      return () => {
        const [{ forwarder }, spec] = [session, specOf(text, session.folder)];
        const port =
          attachedAlready(session, formatPortSpec(spec), wanted) ??
          forwarder.attachPort(session.rehearsing ? 'null' : spec, wanted);
        session.replacing?.claimedPorts.push(port);
        return {
          text: `Port ${port} is attached. Now total ports is ${forwarder.ports().length}\nDone`,
          data: { port },
        };
      };
    },
  },
  {
    name: 'port detach',
    about: 'Closes a port, and destroys all that was created on it',
    parse(words, session) {
      const port = words.portNumber();
      return () => {
        const { forwarder, journal, cleared } = session;
        refuseInReplacement(words, session);
        forwarder.detachPort(port);
        cleared.set(port, forwarder.statistics().ports[port]);
        for (const [key, miss] of journal.misses) if (miss.port === port) journal.misses.delete(key);
        return {
          text: `Port ${port} is detached. Now total ports is ${forwarder.ports().length}\nDone`,
          data: { port },
        };
      };
    },
  },
];
