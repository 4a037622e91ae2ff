// Tells VPN devices from links, and whether one of them carries the Internet traffic.
import ipaddr from 'ipaddr.js';
import { familyOf } from '../../packet/address.ts';
import { type Device, isOwnDevice, type KernelNetwork, MAIN_TABLE, type Route } from './kernel-records.ts';

const VPN_DRIVERS = new Set(['wireguard', 'amneziawg', 'ovpn', 'ovpn-dco', 'xfrm', 'vti', 'vti6']);
/** A name counts only where the routes of a VPN and of a link would look the same. */
const LINK_TUN_NAME = /^(ww|rmnet|clat|nat64)/;
const VPN_TAP_NAME = /^(tap|vpn|ovpn|zt|ham)/;
/** Kept for the host's side of 464XLAT (RFC 7335). */
const TRANSLATOR_NETWORK = { address: '192.0.0.0', prefixLength: 29 };
/** Where strongSwan puts the routes of a tunnel that has no device. */
export const IPSEC_TABLE = 220;
/** Looked up, never contacted. A VPN may claim each half of IPv4 with a route of its own. */
const INTERNET_SAMPLES = [['44.0.0.1', '200.0.0.1'], ['2a00::1']];

export function isVpn(device: Device, network: KernelNetwork): boolean {
  if (device.driver === 'tun') return !isOwnDevice(device) && isProgramsVpn(device, network);
  // PPP is a modem's, or a VPN's.
  if (device.driver === 'ppp') return hasServerRoute(device, network);
  return VPN_DRIVERS.has(device.driver);
}

/**
 * A program is behind a TUN or TAP device: a VPN's, a modem's, a translator's or an emulator's. A link offers a default
 * route and takes its turn by metric. A VPN takes networks, or everything, away from the links that it runs over.
 */
function isProgramsVpn(device: Device, network: KernelNetwork): boolean {
  const routes = network.routes.filter((route) => route.device === device.index && route.type === 'unicast');
  if (!device.ethernet && isTranslator(device, routes, network)) return false;
  const subnets = network.addresses.filter((address) => address.device === device.index);
  const taken = routes.filter(
    (route) =>
      route.prefixLength > 0 &&
      !isHostRoute(route) &&
      route.network !== 'fe80::' &&
      !subnets.some((subnet) => route.prefixLength >= subnet.prefixLength && isWithin(route.network, subnet)),
  );
  const defaults = routes.filter(isMainDefault);
  if (taken.some(({ prefixLength }) => prefixLength === 1)) return true;
  // An Ethernet's DHCP server can add routes beside the default, and a virtual machine's device has none of either.
  if (defaults.length === 0) return !device.ethernet || taken.length > 0 || VPN_TAP_NAME.test(device.name);
  if (taken.length > 0 && !device.ethernet) return true;
  if (takesItsTurn(device, defaults, network)) return false;
  if (device.ethernet) return VPN_TAP_NAME.test(device.name);
  return hasServerRoute(device, network) || !LINK_TUN_NAME.test(device.name);
}

/** 464XLAT's device has an address from its block, or is given a part of a link's own IPv6 prefix (RFC 6877 section 6.3). */
function isTranslator({ index }: Device, routes: readonly Route[], { addresses }: KernelNetwork): boolean {
  const borrowed = (route: Route): boolean =>
    route.family === 6 &&
    route.prefixLength > 64 &&
    addresses.some((other) => other.device !== index && other.usable && isWithin(route.network, other));
  const takesIpv6 = routes.some((route) => route.family === 6 && route.prefixLength < 64);
  const hasItsAddress = addresses.some((own) => own.device === index && isWithin(own.address, TRANSLATOR_NETWORK));
  return !takesIpv6 && (hasItsAddress || routes.some(borrowed));
}

/** It has nothing to run over, or stands behind the other devices wherever they compete. */
function takesItsTurn(device: Device, defaults: readonly Route[], network: KernelNetwork): boolean {
  const rivals = network.routes.filter(
    (route) => route.device !== device.index && route.type === 'unicast' && isMainDefault(route),
  );
  if (rivals.length === 0) return !hasServerRoute(device, network);
  const contested = defaults.filter(({ family }) => rivals.some((rival) => rival.family === family));
  const isBehind = ({ family, metric }: Route): boolean =>
    rivals.some((rival) => rival.family === family && rival.metric < metric);
  return contested.length > 0 && contested.every(isBehind);
}

/** A VPN that takes the default route needs a host route to its server over another device. */
function hasServerRoute({ index }: Device, { routes }: KernelNetwork): boolean {
  return routes.some((route) => route.device !== index && route.gateway && isHostRoute(route));
}

function isWithin(text: string, { address, prefixLength }: { address: string; prefixLength: number }): boolean {
  return familyOf(text) === familyOf(address) && ipaddr.parse(text).match(ipaddr.parse(address), prefixLength);
}

function isMainDefault({ table, prefixLength }: Route): boolean {
  return table === MAIN_TABLE && prefixLength === 0;
}

function isHostRoute(route: Route): boolean {
  return route.prefixLength === (route.family === 4 ? 32 : 128);
}

export function findFullTunnel(
  network: KernelNetwork,
  routeTo: (address: string) => Route | undefined,
): string | undefined {
  const tunnelTo = (address: string): string | undefined => {
    const route = routeTo(address);
    const device = network.devices.find(({ index }) => index === route?.device);
    if (device && isVpn(device, network)) return device.name;
    return route?.table === IPSEC_TABLE ? 'IPsec' : undefined;
  };
  return INTERNET_SAMPLES.map((samples) => samples.map(tunnelTo)).find((tunnels) => tunnels.every(Boolean))?.[0];
}
