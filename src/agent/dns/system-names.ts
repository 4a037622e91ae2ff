// The real name service: the system's resolver, or one link's name servers asked over that link alone.
import { createSocket, type Socket } from 'node:dgram';
import { getServers, lookup, Resolver, resolveSrv } from 'node:dns/promises';
import { once } from 'node:events';
import { isLoopback } from '../../config/fields.ts';
import type { Host } from '../../host/host.ts';
import { codeOf } from '../../host/text.ts';
import { canonicalAddress, familyOf } from '../../packet/address.ts';
import type { NameServers, NameService } from '../api.ts';

const DNS_PORT = 53;
const MAX_SERVERS = 3;
/** Each takes a few sockets. */
const MAX_LINK_QUERIES = 64;
const QUERY_TIMEOUT_MS = 1_000;
const NO_SUCH_NAME = new Set(['ENOTFOUND', 'ENODATA', 'EAI_NODATA', 'EAI_ADDRFAMILY', 'EBADNAME']);

export function systemNames(host: Pick<Host, 'openUdp'>): NameService {
  let underWay = 0;
  const overLink = async <T>(via: NameServers, query: (resolver: Resolver) => Promise<T>): Promise<T> => {
    if (underWay >= MAX_LINK_QUERIES) throw new Error('Too many names are being looked up.');
    underWay++;
    try {
      return await askOverLink(host, via, query);
    } finally {
      underWay--;
    }
  };
  return {
    async addresses(name, family, via) {
      const answer = via
        ? overLink(via, (resolver) => (family === 4 ? resolver.resolve4(name) : resolver.resolve6(name)))
        : lookup(name, { family, all: true }).then((found) => found.map(({ address }) => address));
      return (await answer.catch(noneIfUnknown)).flatMap((address) => canonicalAddress(address) ?? []);
    },
    services: (name, via) =>
      (via ? overLink(via, (resolver) => resolver.resolveSrv(name)) : resolveSrv(name)).catch(noneIfUnknown),
  };
}

function noneIfUnknown(error: unknown): never[] {
  if (NO_SUCH_NAME.has(codeOf(error) ?? '')) return [];
  throw error;
}

/** Node's resolver cannot be bound to an interface, so it is pointed at loopback relays whose far sides are. */
async function askOverLink<T>(
  host: Pick<Host, 'openUdp'>,
  via: NameServers,
  query: (resolver: Resolver) => Promise<T>,
): Promise<T> {
  const sockets: Socket[] = [];
  const keep = (socket: Socket): Socket => {
    sockets.push(socket);
    return socket.on('error', () => {});
  };
  try {
    const relays: string[] = [];
    for (const server of serversOf(via)) {
      const outer = keep(await host.openUdp(via.interfaceName, familyOf(server)));
      const inner = keep(createSocket('udp4')).bind(0, '127.0.0.1');
      await once(inner, 'listening');
      relay(inner, outer, server);
      relays.push(`127.0.0.1:${inner.address().port}`);
    }
    if (relays.length === 0) throw new Error(`No name server is known for ${via.interfaceName}.`);
    const resolver = new Resolver({ timeout: QUERY_TIMEOUT_MS, tries: 2 });
    resolver.setServers(relays);
    return await query(resolver);
  } finally {
    for (const socket of sockets) socket.close();
  }
}

function serversOf({ servers }: NameServers): string[] {
  const known = servers.length > 0 ? servers : getServers();
  const addresses = known.flatMap((server) => canonicalAddress(server) ?? []);
  return addresses.filter((address) => !isLoopback(address)).slice(0, MAX_SERVERS);
}

function relay(inner: Socket, outer: Socket, server: string): void {
  let asker: number | undefined;
  inner.on('message', (message, { port }) => {
    asker = port;
    outer.send(message, DNS_PORT, server);
  });
  outer.on('message', (message, { address, port }) => {
    if (asker && port === DNS_PORT && canonicalAddress(address) === server) inner.send(message, asker, '127.0.0.1');
  });
}
