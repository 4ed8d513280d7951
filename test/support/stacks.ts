/** What tests of the kernel path ask of the hosts' own stacks. */
import { expect } from 'vitest';
import { background } from './cli.js';
import { patience } from './pace.js';

export const expectMostlyInKernel = ({ rxPackets, hairpinPackets }) =>
  expect(hairpinPackets / rxPackets).toBeGreaterThan(0.9);

/** The kernel then cuts bundles and finishes checksums itself, and the receiver checks them. */
export const noOffloads = (lab, place, device) => lab.run(place, `ethtool -K ${device} tx off`);

const SIZES = [1, 20, 200, 1400];

/** Sends a few datagrams to an address and port, and expects them at a port of another host, unless they are to be `lost`. */
export async function expectDatagrams(lab, from, [address, port], to, heardAt, fate = 'delivered') {
  const node = (place, program) =>
    background(
      ...lab.command(place, process.execPath, '-e', `const socket = require('dgram').createSocket('udp4'); ${program}`),
    );
  const receiver = node(
    to,
    `let left = ${SIZES.length};
     socket.on('message', ({ length }) => { console.log('got', length); if (--left === 0) process.exit(); });
     socket.bind(${heardAt}, () => console.log('listening'));
     process.stdin.on('end', () => setTimeout(process.exit, ${patience(fate === 'lost' ? 100 : 3000)})).resume();`,
  );
  await receiver.says('listening');
  await node(
    from,
    `Promise.all([${SIZES}].map((size) => new Promise((sent) => socket.send(Buffer.alloc(size, 7), ${port}, '${address}', sent)))).then(() => socket.close())`,
  ).exited;
  receiver.child.stdin.on('error', () => {}).end();
  await receiver.exited;
  const sizes = Array.from(receiver.stdout.matchAll(/got (\d+)/g), ([, size]) => Number(size));
  expect(sizes.sort((a, b) => a - b)).toEqual(fate === 'lost' ? [] : SIZES);
}

/** The lab with other hosts in the places of its left and its right. */
export function swapped(lab, left = 'right', right = 'left') {
  return Object.assign(Object.create(lab), { namespace: (place) => lab.namespace({ left, right }[place] ?? place) });
}
