// What a routing table and a list of addresses say, whichever system they came from.
import ipaddr from 'ipaddr.js';
import { type Family, familyOf } from '../../packet/address.ts';
import {
  type HostInterface,
  type HostNetwork,
  type HostRoute,
  type InterfaceAddress,
  WIDEST_SPECIFIC_PREFIX,
} from '../host.ts';

export interface Route {
  readonly destination: string;
  readonly prefixLength: number;
  /** The interface's name. */
  readonly device: string;
  readonly gateway: string | undefined;
  readonly metric: number;
  /** It rejects or discards what it matches. */
  readonly refuses?: true;
}

/** With the routes that apply to sockets bound to no interface. */
export interface RoutedNetwork extends HostNetwork {
  readonly routes: readonly Route[];
}

/** Only looked up, never sent to. One lies in each half of IPv4, since VPNs often cover it with two routes. */
const INTERNET_SAMPLES = [
  ['100.0.0.1', '200.0.0.1'],
  ['2400::1', '2a00::1'],
];

export function routedNetwork(interfaces: readonly HostInterface[], all: readonly Route[]): RoutedNetwork {
  const routes = all.filter(
    ({ device, refuses }) => refuses || interfaces.some(({ name, carrier }) => carrier && name === device),
  );
  for (const samples of INTERNET_SAMPLES) {
    const [first, second] = samples.map((address) => bestRoute(routes, address)?.device);
    if (first === second && interfaces.some(({ name, vpn }) => vpn && name === first)) {
      return { interfaces, routes, fullTunnelVpn: first };
    }
  }
  return { interfaces, routes };
}

export function routeIn({ interfaces, routes }: RoutedNetwork, address: string): HostRoute {
  const isOwn = interfaces.some(({ addresses }) => addresses.some((own) => own.address === address));
  if (isOwn || ['loopback', 'unspecified'].includes(ipaddr.parse(address).range())) return { kind: 'local' };
  const route = bestRoute(routes, address);
  if (!route || route.refuses) return { kind: route ? 'refused' : 'none' };
  const specific = route.prefixLength >= WIDEST_SPECIFIC_PREFIX;
  return {
    kind: 'device',
    device: route.device,
    specific,
    onLink: specific && route.gateway === undefined,
    vpn: interfaces.some(({ name, vpn }) => vpn && name === route.device),
  };
}

function bestRoute(routes: readonly Route[], address: string): Route | undefined {
  const parsed = ipaddr.parse(address);
  return routes
    .filter(({ destination }) => familyOf(destination) === familyOf(address))
    .filter(({ destination, prefixLength }) => parsed.match(ipaddr.parse(destination), prefixLength))
    .sort((a, b) => b.prefixLength - a.prefixLength || a.metric - b.metric)[0];
}

export function defaultRoutesOf(routes: readonly Route[], name: string): Route[] {
  return routes.filter(({ device, prefixLength, refuses }) => device === name && prefixLength === 0 && !refuses);
}

export function familiesOf(routes: readonly Route[]): Family[] {
  return ([4, 6] as const).filter((family) => routes.some(({ destination }) => familyOf(destination) === family));
}

export function gatewaysOf(routes: readonly Route[]): string[] {
  return [...new Set(routes.flatMap(({ gateway }) => gateway ?? []))];
}

/** Those fit to be a source, in their order but with unique local IPv6 addresses last. */
export function sourceAddresses(addresses: readonly InterfaceAddress[]): InterfaceAddress[] {
  const rangeOf = ({ address }: InterfaceAddress): string => ipaddr.parse(address).range();
  return addresses
    .filter((each) => !['linkLocal', 'loopback', 'unspecified', 'multicast'].includes(rangeOf(each)))
    .sort((a, b) => Number(rangeOf(a) === 'uniqueLocal') - Number(rangeOf(b) === 'uniqueLocal'));
}

/** Phones give fixed ranges to what they tether: these are the gateways of iOS, and of Android up to version 10. */
export function isPhoneGateway(gateway: string): boolean {
  return ['172.20.10.1', '192.168.42.129', '192.168.43.1'].includes(gateway);
}
