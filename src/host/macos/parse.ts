// Reads what macOS's network tools print. Lines that are not understood are passed over.
import { canonicalAddress, type Family } from '../../packet/address.ts';
import type { InterfaceAddress } from '../host.ts';
import type { Route } from '../portable/routes.ts';

export interface Device {
  readonly name: string;
  readonly index: number;
  readonly mtu: number;
  readonly flags: readonly string[];
  /** Such as "Wi-Fi" or "Cellular". */
  readonly type: string | undefined;
  readonly active: boolean;
  readonly expensive: boolean;
  /** Temporary IPv6 addresses come first, as the system prefers them. */
  readonly addresses: readonly InterfaceAddress[];
}

/** `ifconfig -a -v` */
export function parseIfconfig(text: string): Device[] {
  return text.split(/\n(?=\S)/).flatMap((block) => {
    const head = /^(\w+): flags=\w+<([\w,]*)>(.*)/.exec(block);
    if (!head) return [];
    const flags = head[2]!.split(',');
    const status = /^\tstatus: (\w+)/m.exec(block)?.[1];
    return {
      name: head[1]!,
      index: Number(/ index (\d+)/.exec(head[3]!)?.[1] ?? /scopeid (0x[\da-f]+)/.exec(block)?.[1] ?? 0),
      mtu: Number(/ mtu (\d+)/.exec(head[3]!)?.[1] ?? 0),
      flags,
      type: /^\ttype: (.+)/m.exec(block)?.[1],
      // Tunnels have no status line.
      active: flags.includes('UP') && flags.includes('RUNNING') && status !== 'inactive',
      expensive: /^\t[ex]flags=.*[<,](EXPENSIVE|CONSTRAINED)[,>]/m.test(block),
      addresses: parseAddresses(block),
    };
  });
}

function parseAddresses(block: string): InterfaceAddress[] {
  return [...block.matchAll(/^\tinet6? ([^\s%]+).* (?:netmask 0x([\da-f]{8})|prefixlen (\d+)).*/gm)]
    .filter(([line]) => !/ (tentative|duplicated|detached|deprecated|anycast|clat46)\b/.test(line))
    .sort(([a], [b]) => Number(b.includes(' temporary')) - Number(a.includes(' temporary')))
    .flatMap(([, text, mask, length]) => {
      const address = canonicalAddress(text!);
      return address ? { address, prefixLength: mask ? Math.clz32(~parseInt(mask, 16)) : Number(length) } : [];
    });
}

/** A scoped route serves only sockets that are bound to its interface. */
export type MacRoute = Omit<Route, 'metric'> & { readonly scoped: boolean };

/** `netstat -r -n`, without the neighbours and the routes that the system clones for each peer. */
export function parseRoutes(text: string): MacRoute[] {
  const routes: MacRoute[] = [];
  let family: Family = 4;
  let deviceColumn = 3;
  for (const line of text.split('\n')) {
    const columns = line.trim().split(/\s+/);
    if (line.startsWith('Internet')) family = line.startsWith('Internet6') ? 6 : 4;
    // Before macOS 10.15 there were two more columns.
    if (columns[0] === 'Destination') deviceColumn = columns.indexOf('Netif');
    const [target = '', via = '', flags = ''] = columns;
    const prefix = parsePrefix(target, family);
    const device = columns[deviceColumn];
    if (!prefix || !device || !flags.includes('U') || /[WL]/.test(flags)) continue;
    const gateway = flags.includes('G') ? canonicalAddress(via) : undefined;
    routes.push({ ...prefix, device, gateway, scoped: flags.includes('I'), refuses: /[RB]/.test(flags) || undefined });
  }
  return routes;
}

/** netstat leaves out an IPv4 network's trailing zeros, and its length where that follows from what is left. */
function parsePrefix(text: string, family: Family): Pick<Route, 'destination' | 'prefixLength'> | undefined {
  if (text === 'default') return { destination: family === 4 ? '0.0.0.0' : '::', prefixLength: 0 };
  const [network = '', length] = text.split('/');
  const octets = network.split('.');
  const destination = canonicalAddress(family === 4 ? [...octets, 0, 0, 0].slice(0, 4).join('.') : network);
  const longest = family === 4 ? 32 : 128;
  const prefixLength = length ? Number(length) : family === 4 ? octets.length * 8 : longest;
  if (!destination || destination.includes(':') !== (family === 6)) return undefined;
  return Number.isInteger(prefixLength) && prefixLength >= 0 && prefixLength <= longest
    ? { destination, prefixLength }
    : undefined;
}

export interface Service {
  readonly name: string;
  /** Such as "Wi-Fi" or "iPhone USB". The user can rename a service, but not this. */
  readonly port: string;
  /** Empty for a VPN. */
  readonly device: string;
}

/** `networksetup -listnetworkserviceorder`: the enabled services, the preferred first. */
export function parseServices(text: string): Service[] {
  return [...text.matchAll(/^\(\d+\) (.+)\n\(Hardware Port: (.*), Device: (\w*)\)/gm)].map(
    ([, name, port, device]) => ({
      name: name!,
      port: port!,
      device: device!,
    }),
  );
}

/** `scutil --dns`: each interface's own name servers. */
export function parseNameServers(text: string): Map<string, string[]> {
  const servers = new Map<string, string[]>();
  const scoped = text.split('DNS configuration (for scoped queries)')[1]?.split('DNS configuration')[0] ?? '';
  for (const resolver of scoped.split(/^resolver #/m)) {
    const device = /if_index +: \d+ \((\w+)\)/.exec(resolver)?.[1];
    // A link-local server, which has a zone, cannot be named without its interface.
    const addresses = [...resolver.matchAll(/nameserver\[\d+\] *: ([^\s%]+)$/gm)].flatMap(
      ([, each]) => canonicalAddress(each!) ?? [],
    );
    if (device && !servers.has(device)) servers.set(device, addresses);
  }
  return servers;
}

/** The "Name: value" lines of `networksetup`'s questions. */
export function parseFields(text: string): Map<string, string> {
  return new Map(
    [...text.matchAll(/^([\w ]+): ?(.*)$/gm)].map(([, name, value]) => [name!, value === '(null)' ? '' : value!]),
  );
}

/** Offsets in `struct rt_msghdr`, and the numbers below, are from XNU's net/route.h. */
const HEADER = { type: 3, flags: 8, least: 12 };
const RTM = { add: 0x1, delete: 0x2, change: 0x3, newAddress: 0xc, deleteAddress: 0xd, interface: 0xe };
const RTF = { neighbour: 0x400, cloned: 0x20000 };

/** Whether a routing message tells of a change. Cloned routes and neighbours come and go with every connection. */
export function isNetworkChange(message: Buffer): boolean {
  if (message.length < HEADER.least) return false;
  const type = message.readUInt8(HEADER.type);
  if (![RTM.add, RTM.delete, RTM.change].includes(type)) {
    return [RTM.newAddress, RTM.deleteAddress, RTM.interface].includes(type);
  }
  return (message.readUInt32LE(HEADER.flags) & (RTF.neighbour | RTF.cloned)) === 0;
}
