/** testpmd's `set` commands, which define the headers that a later rule's encapsulation adds. */
import type { Item } from '../flow/items.js';
import type { Command, Session } from './session.js';
import { uintType, type Words } from './words.js';

const DEFAULTS: Record<string, readonly Item[]> = {
  vxlan: [
    { item: 'eth', dst: 'ff:ff:ff:ff:ff:ff' },
    { item: 'ipv4', src: '127.0.0.1', dst: '255.255.255.255' },
    { item: 'udp' },
    { item: 'vxlan' },
  ],
};

export function bufferOf(session: Session, name: string): readonly Item[] {
  return session.buffers.get(name) ?? DEFAULTS[name];
}

function ipVersion(words: Words): 'ipv4' | 'ipv6' {
  words.expect('ip-version');
  return words.keyword(['ipv4', 'ipv6']);
}

function address(words: Words, keyword: string, format: 'ipv4' | 'ipv6' | 'mac'): number | bigint {
  words.expect(keyword);
  return words.value({ format, width: { ipv4: 32, ipv6: 128, mac: 48 }[format] });
}

function ip(words: Words, version: 'ipv4' | 'ipv6', withTosAndTtl = false): Item {
  const [tos, ttl] = withTosAndTtl ? [words.named('ip-tos', uintType(8)), words.named('ip-ttl', uintType(8))] : [0, 0];
  const [src, dst] = [address(words, 'ip-src', version), address(words, 'ip-dst', version)];
  return version === 'ipv4' ? { item: 'ipv4', tos, ttl, src, dst } : { item: 'ipv6', tc: tos, hop: ttl, src, dst };
}

function link(words: Words, tagged: boolean): Item[] {
  const tag: Item[] = tagged ? [{ item: 'vlan', tci: words.named('vlan-tci', uintType(16)) }] : [];
  return [{ item: 'eth', src: address(words, 'eth-src', 'mac'), dst: address(words, 'eth-dst', 'mac') }, ...tag];
}

function udp(words: Words): Item {
  return { item: 'udp', src: words.named('udp-src', uintType(16)), dst: words.named('udp-dst', uintType(16)) };
}

function setCommand(name: string, buffer: string, about: string, read: (words: Words) => Item[]): Command {
  return {
    name: `set ${name}`,
    about,
    parse(words, session) {
      const items = read(words);
      return () => void session.buffers.set(buffer, items);
    },
  };
}

export const BUFFER_COMMANDS: Command[] = ['', '-with-vlan', '-tos-ttl'].map((form) =>
  setCommand(`vxlan${form}`, 'vxlan', 'Sets the headers that vxlan_encap adds', (words) => {
    const version = ipVersion(words);
    const vxlan: Item = { item: 'vxlan', vni: words.named('vni', uintType(24)) };
    const transport = udp(words);
    const network = ip(words, version, form === '-tos-ttl');
    return [...link(words, form === '-with-vlan'), network, transport, vxlan];
  }),
);
