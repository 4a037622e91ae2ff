// Turns the kernel's records, and what the desktop's services add, into the host's interfaces.
import { createHash } from 'node:crypto';
import ipaddr from 'ipaddr.js';
import { familyOf } from '../../packet/address.ts';
import { type HostInterface, type InterfaceKind, NO_METRIC } from '../host.ts';
import { type Address, defaultRouteBy, type Device, isOwnDevice, type KernelNetwork } from './kernel-records.ts';
import { type Route, usableAddresses } from './kernel-records.ts';
import { canonicalNetwork, FAMILIES } from './rules.ts';
import { isVpn } from './vpn.ts';

/** From sysfs. */
export interface Hardware {
  /** DEVTYPE, such as `wlan`. */
  readonly type?: string;
  readonly driver?: string;
  /** Made up by the device, as phones do, and not a maker's. */
  readonly localMac?: boolean;
}

/** From NetworkManager or systemd-resolved. */
export interface Managed {
  readonly type?: string;
  readonly metered?: boolean;
  readonly connection?: string;
  readonly dnsServers: readonly string[];
  readonly dnsDomains?: readonly string[];
}

export interface Facts {
  readonly network: KernelNetwork;
  readonly hardware: (device: Device) => Hardware;
  readonly managed: ReadonlyMap<string, Managed>;
  /** From resolv.conf, which does not say whose they are. */
  readonly systemDnsServers: readonly string[];
}

const KIND_BY_TYPE = new Map<string | undefined, InterfaceKind>([
  ['wifi', 'wifi'],
  ['wlan', 'wifi'],
  ['gsm', 'cellular'],
  ['cdma', 'cellular'],
  ['wwan', 'cellular'],
  ['bt', 'tethering'],
  ['bluetooth', 'tethering'],
]);
const PHONE_DRIVERS = ['rndis_host', 'ipheth'];
/** Docks use these as well as phones. */
const USB_DRIVERS = ['cdc_ether', 'cdc_ncm', 'cdc_eem'];
const KIND_BY_NAME: readonly [RegExp, InterfaceKind][] = [
  [/^(wl|wifi)/, 'wifi'],
  [/^(ww|rmnet|cell|clat|ppp)/, 'cellular'],
  [/^(usb|bnep|rndis)/, 'tethering'],
];

function kindOf(device: Device, { type, driver = '', localMac }: Hardware, managed?: Managed): InterfaceKind {
  const stated = KIND_BY_TYPE.get(managed?.type) ?? KIND_BY_TYPE.get(type);
  if (stated) return stated;
  if (PHONE_DRIVERS.includes(driver) || (USB_DRIVERS.includes(driver) && localMac)) return 'tethering';
  return KIND_BY_NAME.find(([name]) => name.test(device.name))?.[1] ?? (device.ethernet ? 'ethernet' : 'other');
}

/** Lower is better, in the spirit of RFC 6724 section 5. */
function rank(address: Address, routes: readonly Route[]): number {
  const uniqueLocal = /^f[cd]..:/.test(address.address);
  const routed = routes.some(({ source }) => source === address.address);
  return (address.deprecated ? 8 : 0) + (routed ? 0 : 4) + (uniqueLocal ? 2 : 0) + (address.temporary ? 0 : 1);
}

function contains({ address, prefixLength }: Address, other: string): boolean {
  return familyOf(address) === familyOf(other) && ipaddr.parse(other).match(ipaddr.parse(address), prefixLength);
}

/** IPv6 comes up seconds after IPv4 on the same network, so it counts only where it is alone. */
function identify(addresses: readonly Address[], routes: readonly Route[], connection = ''): string {
  const first = addresses[0];
  const subnet = first ? canonicalNetwork(`${first.address}/${first.prefixLength}`) : '';
  const gateway = routes.find(({ family }) => family === first?.family)?.gateway ?? '';
  return createHash('sha256').update([connection, subnet, gateway].join('\n')).digest('hex').slice(0, 16);
}

function describe(device: Device, { network, hardware, managed: allManaged, systemDnsServers }: Facts): HostInterface {
  const managed = allManaged.get(device.name);
  const routes = FAMILIES.flatMap((family) => defaultRouteBy(network, device.index, family) ?? []);
  const addresses = usableAddresses(network, device.index).sort(
    (a, b) => a.family - b.family || rank(a, routes) - rank(b, routes),
  );
  const kind = kindOf(device, hardware(device), managed);
  const costly = kind === 'cellular' || kind === 'tethering';
  const vpn = managed?.type !== 'gsm' && isVpn(device, network);
  // Inside a container or behind a bridge, the way to the Internet is itself a software device.
  const local = device.driver !== '' && routes.length === 0 && !costly && kind !== 'wifi';
  const nearby = systemDnsServers.filter((server) => addresses.some((address) => contains(address, server)));
  return {
    name: device.name,
    index: device.index,
    kind: vpn ? 'other' : kind,
    metered: managed?.metered ?? costly,
    carrier: device.carrier,
    addresses: addresses.map(({ address, prefixLength }) => ({ address, prefixLength })),
    defaultRoutes: routes.map(({ family }) => family),
    gateways: routes.flatMap(({ gateway }) => gateway ?? []),
    // The families' metrics are on different scales: IPv6's default is 1024 where IPv4's is 0.
    metric: routes[0]?.metric ?? NO_METRIC,
    mtu: device.mtu,
    dnsServers: managed?.dnsServers.length ? managed.dnsServers : nearby,
    dnsDomains: managed?.dnsDomains,
    networkId: identify(addresses, routes, managed?.connection),
    virtual: vpn || device.enslaved || local,
    vpn,
  };
}

export function describeInterfaces(facts: Facts): HostInterface[] {
  const devices = facts.network.devices.filter((device) => !device.loopback && !isOwnDevice(device));
  return devices.map((device) => describe(device, facts));
}
