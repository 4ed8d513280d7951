/** The guest's network cards, which tools/guest/machines.ts describes. */
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { until } from '../support/cli.js';

function pciAddress(card) {
  const address = readFileSync('/etc/cards', 'utf8').match(new RegExp(`^${card} (.*)`, 'm'))?.[1];
  if (!address) throw new Error(`the guest has no card ${card}`);
  return address;
}

/** Gives a card to one of a lab's namespaces. Its driver starts afresh, so nothing is left of an earlier test. */
export function takeCard(lab, card, place, name = card) {
  const address = pciAddress(card);
  const device = `/sys/bus/pci/devices/${address}`;
  const driver = realpathSync(`${device}/driver`);
  for (const step of ['unbind', 'bind']) writeFileSync(`${driver}/${step}`, address);
  const folders = ['.', ...readdirSync(device).filter((entry) => entry.startsWith('virtio'))];
  const [fresh] = readdirSync(folders.map((folder) => `${device}/${folder}/net`).find(existsSync));
  execFileSync('ip', ['link', 'set', fresh, 'netns', lab.namespace(place), 'name', name]);
}

/**
 * As `lab.connect`, but over real drivers: the switch gets the card, and the host the card at the wire's other end.
 * Resolves to the `--port`, once the card has a link.
 */
export async function plug(lab, side, card) {
  takeCard(lab, card, 'switch', side);
  takeCard(lab, `${card}-peer`, side, 'eth0');
  lab.run('switch', `ip link set ${side} up`);
  lab.configure(side);
  await until(() => lab.run('switch', `ip link show ${side}`).includes('LOWER_UP'));
  return `xdp:${side}`;
}
