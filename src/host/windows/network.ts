// Decides what each of a Windows computer's adapters is.
import { familyOf } from '../../packet/address.ts';
import { type HostInterface, type InterfaceKind, NO_METRIC } from '../host.ts';
import { defaultRoutesOf, familiesOf, gatewaysOf, isPhoneGateway, type Route } from '../portable/routes.ts';
import { type RoutedNetwork, routedNetwork, sourceAddresses } from '../portable/routes.ts';
import type { Adapter, ForwardRow } from './parse.ts';

export interface DescribedAdapter extends Adapter {
  /** MIB_IF_ROW2's HardwareInterface. */
  readonly hardware: boolean;
  /** Whether Windows or its user calls the connection metered. Undefined where it does not say. */
  readonly metered: boolean | undefined;
}

const IF_TYPE = {
  ethernet: 6,
  ppp: 23,
  loopback: 24,
  virtual: 53,
  wifi: 71,
  tunnel: 131,
  wimax: 237,
  gsm: 243,
  cdma: 244,
};

// Descriptions come from drivers, and Windows leaves these names untranslated.
const PHONE = /remote ndis|rndis|apple mobile device|usbncm|bluetooth/i;
const VPN = /vpn|tap-|wintun|wireguard|anyconnect|pangp|fortinet|juniper|zscaler/i;
/** A virtual switch or team that stands in for a real adapter, or leads only to virtual machines. */
const SWITCH = /hyper-v|vmware|virtualbox|bridge|multiplexor|wi-fi direct/i;
const TRANSITION = /teredo|6to4|isatap/i;
/** Windows lists the first three on any adapter without a server, and the link-local ones need a zone. */
const UNUSABLE_NAME_SERVER = /^fec0:0:0:ffff::|^fe80:/;

export function describeNetwork(adapters: readonly DescribedAdapter[], rows: readonly ForwardRow[]): RoutedNetwork {
  const routes = rows.flatMap(({ index, ...row }): Route[] => {
    const adapter = adapters.find((each) => each.index === index);
    return adapter
      ? [{ ...row, device: adapter.name, metric: row.metric + adapter.metrics[familyOf(row.destination)] }]
      : [];
  });
  const hasUplink = adapters.some(
    ({ name, type, up }) => up && type !== IF_TYPE.ppp && defaultRoutesOf(routes, name).length > 0,
  );

  const interfaces = adapters
    .filter(({ type }) => type !== IF_TYPE.loopback)
    .map((adapter): HostInterface => {
      const { name, index, mtu } = adapter;
      const defaults = defaultRoutesOf(routes, name);
      const gateways = gatewaysOf(defaults);
      const kind = kindOf(adapter);
      const vpn = isVpn(adapter, kind, hasUplink);
      const standsForHardware = adapter.hardware || kind === 'cellular' || kind === 'tethering';
      return {
        name,
        index,
        mtu,
        kind,
        // Windows takes a phone on USB for unmetered Ethernet.
        metered: kind === 'tethering' || gateways.some(isPhoneGateway) || (adapter.metered ?? kind === 'cellular'),
        carrier: adapter.up,
        addresses: sourceAddresses(adapter.addresses),
        defaultRoutes: familiesOf(defaults),
        gateways,
        metric: Math.min(NO_METRIC, ...defaults.map(({ metric }) => metric)),
        dnsServers: adapter.dnsServers.filter((address) => !UNUSABLE_NAME_SERVER.test(address)),
        networkId: [adapter.networkGuid, ...gateways].join(' '),
        virtual: vpn || TRANSITION.test(adapter.description) || (!standsForHardware && defaults.length === 0),
        vpn,
      };
    });
  return routedNetwork(interfaces, routes);
}

function kindOf({ type, description }: Adapter): InterfaceKind {
  if (type === IF_TYPE.gsm || type === IF_TYPE.cdma || type === IF_TYPE.wimax) return 'cellular';
  if (type === IF_TYPE.wifi) return 'wifi';
  if (type !== IF_TYPE.ethernet) return 'other';
  return PHONE.test(description) ? 'tethering' : 'ethernet';
}

/** An unknown software adapter counts as a VPN: pausing for nothing is better than leaking around one. */
function isVpn({ type, description, hardware }: DescribedAdapter, kind: InterfaceKind, hasUplink: boolean): boolean {
  if (TRANSITION.test(description)) return false;
  if (VPN.test(description) || type === IF_TYPE.virtual || type === IF_TYPE.tunnel) return true;
  // PPP with nothing to run over is PPPoE or a modem.
  if (type === IF_TYPE.ppp) return hasUplink;
  return kind === 'ethernet' && !hardware && !SWITCH.test(description);
}
