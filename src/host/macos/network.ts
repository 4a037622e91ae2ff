// Decides what each of a Mac's interfaces is.
import { familyOf } from '../../packet/address.ts';
import { type HostInterface, type InterfaceKind, NO_METRIC } from '../host.ts';
import { defaultRoutesOf, familiesOf, gatewaysOf, isPhoneGateway } from '../portable/routes.ts';
import { type RoutedNetwork, routedNetwork, sourceAddresses } from '../portable/routes.ts';
import { type Device, parseIfconfig, parseNameServers, parseRoutes, parseServices } from './parse.ts';

/** What each tool printed. */
export interface Reports {
  readonly ifconfig: string;
  readonly netstat: string;
  readonly services: string;
  readonly dns: string;
}

const TUNNEL = /^(utun|ipsec|ppp|tun|tap)\d/;
const MODEM = /modem|wwan|pppoe/i;

export function describeNetwork(reports: Reports): RoutedNetwork {
  const services = parseServices(reports.services);
  const nameServers = parseNameServers(reports.dns);
  const rankOf = (name: string): number => services.findIndex(({ device }) => device === name);
  // macOS has no metrics. The primary interface holds the unscoped route, and the order of services ranks the rest.
  const routes = parseRoutes(reports.netstat).map((route) => ({
    ...route,
    metric: route.scoped ? 1 + (rankOf(route.device) < 0 ? services.length : rankOf(route.device)) : 0,
  }));
  const hasModem = services.some(({ port }) => MODEM.test(port));

  const interfaces = parseIfconfig(reports.ifconfig)
    .filter(({ flags }) => !flags.includes('LOOPBACK'))
    .map((device): HostInterface => {
      const { name, index, mtu } = device;
      const port = services[rankOf(name)]?.port;
      const defaults = defaultRoutesOf(routes, name);
      const gateways = gatewaysOf(defaults);
      const kind = kindOf(device, port ?? '');
      // PPP carries modems as well as L2TP, and only the services tell which this Mac has.
      const isModem = name.startsWith('ppp') && hasModem && !services.some((each) => /l2tp|pptp/i.test(each.port));
      const vpn = TUNNEL.test(name) && !isModem;
      return {
        name,
        index,
        mtu,
        kind,
        metered: device.expensive || kind === 'cellular' || kind === 'tethering' || gateways.some(isPhoneGateway),
        carrier: device.active,
        addresses: sourceAddresses(device.addresses),
        defaultRoutes: familiesOf(defaults),
        gateways,
        metric: Math.min(NO_METRIC, ...defaults.map(({ metric }) => metric)),
        dnsServers: nameServers.get(name) ?? [],
        networkId: [
          ...gateways,
          ...device.addresses.map(({ address }) => address).filter((each) => familyOf(each) === 4),
        ].join(' '),
        // AirDrop, the Touch Bar and virtual machines have interfaces but no service.
        virtual: vpn || (!isModem && kind !== 'cellular' && (port === undefined || name.startsWith('bridge'))),
        vpn,
      };
    });
  return routedNetwork(
    interfaces,
    routes.filter(({ scoped }) => !scoped),
  );
}

function kindOf({ name, type }: Device, port: string): InterfaceKind {
  if (type === 'Cellular' || name.startsWith('pdp_ip') || /wwan|\b(lte|5g)\b/i.test(port)) return 'cellular';
  if (/iphone|ipad|android|pixel|rndis|bluetooth pan/i.test(port)) return 'tethering';
  if (type === 'Wi-Fi' || /wi-fi|airport/i.test(port)) return 'wifi';
  return name.startsWith('en') ? 'ethernet' : 'other';
}
