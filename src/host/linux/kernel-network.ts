// Reads the kernel's view of the network.
import { readFileSync } from 'node:fs';
import { addressBytes, type Endpoint, familyOf } from '../../packet/address.ts';
import { PROTOCOL_TCP } from '../../packet/burst.ts';
import { ADDRESS_HEADER, decodeAddress, decodeDevice, decodeRoute, LINK_HEADER } from './kernel-records.ts';
import { type KernelNetwork, OWN_TABLES, type Route, ROUTE_HEADER, RTA, socketFamily } from './kernel-records.ts';
import { attribute } from './netlink-message.ts';
import { DUMP, request, RTM, tolerate } from './netlink.ts';

const REPORT_TABLE = 0x1000;
const REPORT_MATCH = 0x2000;
/** What the kernel says of no route, and of unreachable, prohibit and blackhole routes. */
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL', 'ENOTSUP', 'EAFNOSUPPORT'];

export function dump(type: number, headerLength: number): Buffer[] {
  return request('read the network', type, DUMP, Buffer.alloc(headerLength)).map(({ body }) => body);
}

export function readKernelNetwork(): KernelNetwork {
  return {
    devices: dump(RTM.getLink, LINK_HEADER).flatMap(decodeDevice),
    addresses: dump(RTM.getAddress, ADDRESS_HEADER).flatMap(decodeAddress),
    routes: dump(RTM.getRoute, ROUTE_HEADER)
      .flatMap(decodeRoute)
      // nftables cannot forward by way of the other family's gateway.
      .filter((route) => !route.foreignGateway)
      .sort((a, b) => b.prefixLength - a.prefixLength || a.metric - b.metric),
  };
}

/** How the kernel would take this user's TCP to an address, capture aside. It sends no packet. */
export function routeTo(address: string, port = 0): Route | undefined {
  return findRoute({ address, port }, REPORT_TABLE);
}

/** Of the entry that `routeTo` goes by. */
export function matchedPrefixLength(remote: Endpoint): number {
  return findRoute(remote, REPORT_TABLE | REPORT_MATCH)?.prefixLength ?? 0;
}

function findRoute({ address, port }: Endpoint, flags: number): Route | undefined {
  const bytes = addressBytes(address);
  const header = Buffer.alloc(ROUTE_HEADER);
  header[0] = socketFamily(familyOf(address));
  header[1] = bytes.length * 8;
  header.writeUInt32LE(flags, 8);
  const ask = (...details: Buffer[]): Route | undefined =>
    tolerate(NO_ROUTE, () =>
      request(`find a route to ${address}`, RTM.getRoute, 0, header, attribute(RTA.destination, bytes), ...details),
    )
      ?.flatMap(({ body }) => decodeRoute(body))
      .find((route) => route.type !== 'refuse');
  const route = ask(attribute(RTA.protocol, Buffer.of(PROTOCOL_TCP)), attribute(RTA.port, Buffer.of(port >> 8, port)));
  // Capture's rules come after all others, and do not match a question that names no port or protocol.
  return route && (route.table & ~0xff) === OWN_TABLES ? ask() : route;
}

/** Under a strict reverse-path filter a link ignores, ARP included, any host that another link would be used to reach. */
export function filtersStrictly(name: string): boolean {
  const mode = (scope: string): number =>
    Number(tolerate(['ENOENT'], () => readFileSync(`/proc/sys/net/ipv4/conf/${scope}/rp_filter`, 'utf8')) ?? 0);
  return Math.max(mode('all'), mode(name)) === 1;
}
