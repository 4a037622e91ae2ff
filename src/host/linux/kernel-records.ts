// Devices, addresses and routes as the kernel describes them (rtnetlink(7)).
import { type Family, readAddress } from '../../packet/address.ts';
import { align, Attributes } from './netlink-message.ts';

export interface Device {
  readonly index: number;
  readonly name: string;
  /** The software driver, such as `veth` or `wireguard`. Empty for hardware. */
  readonly driver: string;
  readonly ethernet: boolean;
  readonly loopback: boolean;
  readonly carrier: boolean;
  /** A port of a bridge or a bond. */
  readonly enslaved: boolean;
  readonly mtu: number;
}

export interface Address {
  readonly device: number;
  readonly family: Family;
  readonly address: string;
  readonly prefixLength: number;
  /** Of global scope, and known to be no other host's. */
  readonly usable: boolean;
  readonly deprecated: boolean;
  /** An IPv6 privacy address. */
  readonly temporary: boolean;
}

export interface Route {
  readonly family: Family;
  readonly table: number;
  readonly type: 'unicast' | 'local' | 'refuse';
  readonly network: string;
  readonly prefixLength: number;
  readonly metric: number;
  /** Zero for a route that refuses. */
  readonly device: number;
  readonly gateway?: string;
  /** Its gateway is of the other family (RFC 8950), and so not given. */
  readonly foreignGateway?: true;
  readonly source?: string;
  /** Where it differs from the device's. */
  readonly mtu?: number;
}

export interface KernelNetwork {
  readonly devices: readonly Device[];
  readonly addresses: readonly Address[];
  /** In the order that the kernel tries them: the longest prefix first, then the lowest metric. */
  readonly routes: readonly Route[];
}

export const MAIN_TABLE = 254;
/** Plait's own routing tables are numbered from here, and share these upper bits. */
export const OWN_TABLES = 0x706c00;
export const LINK_HEADER = 16;
export const ADDRESS_HEADER = 8;
export const ROUTE_HEADER = 12;
export const IFLA = { name: 3, mtu: 4, master: 10, queueLength: 13, info: 18, perFamily: 26 } as const;
export const IFA = { address: 1, local: 2 } as const;
export const RTA = {
  destination: 1,
  device: 4,
  gateway: 5,
  metric: 6,
  source: 7,
  metrics: 8,
  hops: 9,
  table: 15,
  via: 18,
  protocol: 27,
  port: 29,
} as const;

const IFF = { up: 0x1, loopback: 0x8, lowerUp: 0x10000, dormant: 0x20000 };
const ADDRESS_FLAG = { temporary: 0x01, duplicate: 0x08, deprecated: 0x20, tentative: 0x40 };
const HARDWARE_ETHERNET = 1;
const INFO_KIND = 1;
const METRIC_MTU = 2;
const HOP_HEADER = 8;
const HOP_DEAD = 0x1;
const FAMILIES: Record<number, Family> = { 2: 4, 10: 6 };
const ROUTE_TYPES: Record<number, Route['type']> = { 1: 'unicast', 2: 'local', 6: 'refuse', 7: 'refuse', 8: 'refuse' };

export function socketFamily(family: Family): number {
  return family === 4 ? 2 : 10;
}

function addressIn(attributes: Attributes, type: number, family: Family): string | undefined {
  const bytes = attributes.bytes(type);
  return bytes?.length === (family === 4 ? 4 : 16) ? readAddress(bytes, 0, family) : undefined;
}

export function decodeDevice(body: Buffer): Device[] {
  const attributes = new Attributes(body, LINK_HEADER);
  const name = attributes.text(IFLA.name);
  if (name === undefined) return [];
  const flags = body.readUInt32LE(8);
  const device: Device = {
    index: body.readInt32LE(4),
    name,
    driver: attributes.nested(IFLA.info).text(INFO_KIND) ?? '',
    ethernet: body.readUInt16LE(2) === HARDWARE_ETHERNET,
    loopback: (flags & IFF.loopback) !== 0,
    carrier: (flags & (IFF.up | IFF.lowerUp | IFF.dormant)) === (IFF.up | IFF.lowerUp),
    enslaved: Boolean(attributes.number(IFLA.master)),
    mtu: attributes.number(IFLA.mtu) ?? 1500,
  };
  return [device];
}

export function decodeAddress(body: Buffer): Address[] {
  const family = FAMILIES[body[0] ?? 0];
  if (!family) return [];
  const attributes = new Attributes(body, ADDRESS_HEADER);
  // On a point-to-point link `address` is the peer's.
  const address = addressIn(attributes, IFA.local, family) ?? addressIn(attributes, IFA.address, family);
  if (address === undefined) return [];
  const flags = body[2]!;
  const record: Address = {
    device: body.readUInt32LE(4),
    family,
    address,
    prefixLength: body[1]!,
    usable: body[3] === 0 && (flags & (ADDRESS_FLAG.tentative | ADDRESS_FLAG.duplicate)) === 0,
    deprecated: (flags & ADDRESS_FLAG.deprecated) !== 0,
    temporary: family === 6 && (flags & ADDRESS_FLAG.temporary) !== 0,
  };
  return [record];
}

/** One route for each next hop. */
export function decodeRoute(body: Buffer): Route[] {
  const family = FAMILIES[body[0] ?? 0];
  const type = ROUTE_TYPES[body[7] ?? 0];
  if (!family || !type || body.length < ROUTE_HEADER) return [];
  const attributes = new Attributes(body, ROUTE_HEADER);
  const viaHop = (device: number, hop: Attributes): Route[] => {
    const route: Route = {
      family,
      type,
      table: attributes.number(RTA.table) ?? body[4]!,
      network: addressIn(attributes, RTA.destination, family) ?? (family === 4 ? '0.0.0.0' : '::'),
      prefixLength: body[1]!,
      metric: attributes.number(RTA.metric) ?? 0,
      device: type === 'refuse' ? 0 : device,
      gateway: addressIn(hop, RTA.gateway, family),
      foreignGateway: hop.bytes(RTA.via) ? true : undefined,
      source: addressIn(attributes, RTA.source, family),
      mtu: attributes.nested(RTA.metrics).number(METRIC_MTU),
    };
    return [route];
  };
  const hops = attributes.bytes(RTA.hops);
  if (!hops) return viaHop(attributes.number(RTA.device) ?? 0, attributes);
  const routes: Route[] = [];
  for (let at = 0; at + HOP_HEADER <= hops.length;) {
    const length = Math.max(HOP_HEADER, hops.readUInt16LE(at));
    const hop = new Attributes(hops.subarray(at, at + length), HOP_HEADER);
    if (!(hops[at + 2]! & HOP_DEAD)) routes.push(...viaHop(hops.readInt32LE(at + 4), hop));
    at += align(length);
  }
  return routes;
}

/** Whether Plait made this device, in this process or another. */
export function isOwnDevice(device: Device): boolean {
  return device.driver === 'tun' && /^plait\d+$/.test(device.name);
}

export function usableAddresses(network: KernelNetwork, device: number): Address[] {
  return network.addresses.filter((address) => address.device === device && address.usable);
}

/** The routes that leave by a device: the main table's, and failing those another table's default. */
export function routesBy(network: KernelNetwork, device: number): Route[] {
  const routes = network.routes.filter((route) => route.device === device && route.type === 'unicast');
  return [
    ...routes.filter((route) => route.table === MAIN_TABLE),
    ...routes.filter((route) => route.table !== MAIN_TABLE && route.prefixLength === 0),
  ];
}

export function defaultRouteBy(network: KernelNetwork, device: number, family: Family): Route | undefined {
  return routesBy(network, device).find((route) => route.family === family && route.prefixLength === 0);
}
