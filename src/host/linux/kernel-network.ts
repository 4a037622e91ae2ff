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
const NO_ROUTE = ['ENETUNREACH', 'ENOTSUP', 'EAFNOSUPPORT'];
/** What the kernel says of unreachable, prohibit and blackhole routes. */
const REFUSED = ['EHOSTUNREACH', 'EACCES', 'EINVAL'];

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
  const found = findRoute({ address, port });
  return typeof found === 'string' ? undefined : found;
}

/** With `entry`, the route as its table holds it, and not as it applies to this address. */
export function findRoute({ address, port }: Endpoint, entry = false): Route | 'none' | 'refused' {
  const bytes = addressBytes(address);
  const header = Buffer.alloc(ROUTE_HEADER);
  header[0] = socketFamily(familyOf(address));
  header[1] = bytes.length * 8;
  header.writeUInt32LE(REPORT_TABLE | (entry ? REPORT_MATCH : 0), 8);
  const ask = (...details: Buffer[]): Route | 'none' | 'refused' => {
    try {
      const question = [header, attribute(RTA.destination, bytes), ...details];
      const [route] = request(`find a route to ${address}`, RTM.getRoute, 0, ...question).flatMap(({ body }) =>
        decodeRoute(body),
      );
      return route?.type === 'refuse' ? 'refused' : (route ?? 'none');
    } catch (error) {
      const { code = '' } = error as NodeJS.ErrnoException;
      if (REFUSED.includes(code)) return 'refused';
      if (NO_ROUTE.includes(code)) return 'none';
      throw error;
    }
  };
  const route = ask(attribute(RTA.protocol, Buffer.of(PROTOCOL_TCP)), attribute(RTA.port, Buffer.of(port >> 8, port)));
  // Capture's rules come after all others, and do not match a question that names no port or protocol.
  return typeof route !== 'string' && (route.table & ~0xff) === OWN_TABLES ? ask() : route;
}

/** Under a strict reverse-path filter a link ignores, ARP included, any host that another link would be used to reach. */
export function filtersStrictly(name: string): boolean {
  const mode = (scope: string): number =>
    Number(tolerate(['ENOENT'], () => readFileSync(`/proc/sys/net/ipv4/conf/${scope}/rp_filter`, 'utf8')) ?? 0);
  return Math.max(mode('all'), mode(name)) === 1;
}
