// The agent's steering: each link has a TUN device, and the packets of the stack's flows cross between the two.
import type { LocalPorts } from '../../tcp/link.ts';
import { flowRules } from './flow-rules.ts';
import { type Device, type KernelNetwork, routesBy, usableAddresses } from './kernel-records.ts';
import { probeTables } from './probe-rules.ts';
import { deviceChain, FAMILIES, ip, ofFamily, portMatches, routeRules, set } from './rules.ts';
import type { DeviceId } from './tun-device.ts';

export interface LinkSteering {
  readonly network: KernelNetwork;
  /** By the name of their links. */
  readonly tuns: ReadonlyMap<string, DeviceId>;
  readonly ports: LocalPorts;
  /** Undefined where the kernel or nftables is too old to keep probes in, or to look into ICMP errors. */
  readonly probeSize: number | undefined;
  readonly filtersStrictly: (name: string) => boolean;
}

export function linkTables(steering: LinkSteering): Map<string, string> {
  const { network, tuns, ports, probeSize } = steering;
  const links = network.devices.filter(({ name }) => tuns.has(name));
  const tables = probeSize === undefined ? new Map<string, string>() : probeTables(probeSize, links);
  for (const [name, { index }] of tuns) {
    const tun = network.devices.find((device) => device.index === index);
    if (!tun) continue;
    const link = links.find((device) => device.name === name);
    const sources = link ? addressesOf(link, network) : [];
    const parts = [
      ...flowRules({ tun, ports, sources, byQuotes: probeSize !== undefined }),
      deviceChain('out', 'ingress', tun, 0, [...(link ? outgoingRules(link, steering) : []), 'drop']),
      ...(link ? links.map((by) => deviceChain('in', 'ingress', by, -10, incomingRules(link, by, steering))) : []),
    ];
    tables.set(`netdev plait_flows_${index}`, parts.join('\n'));
  }
  return tables;
}

function addressesOf({ index }: Device, network: KernelNetwork): string[] {
  return usableAddresses(network, index).map(({ address }) => address);
}

/** The host's firewall does not see these packets, so only TCP from the link's own address and the stack's ports may go. */
function outgoingRules(link: Device, { network, ports }: LinkSteering): string[] {
  const routes = routesBy(network, link.index);
  return FAMILIES.flatMap((family) => {
    const sources = ofFamily(addressesOf(link, network), family);
    if (sources.length === 0) return [];
    return portMatches(ports, 'out').flatMap((match) =>
      routeRules(routes, family, `${ip(family)} saddr ${set(sources)} ${match}`),
    );
  });
}

/**
 * For a link's packets that arrive `by` it or by another. Linux answers ARP for any of its addresses on any link, so on
 * a shared network one link draws another's packets. Those are taken too, and each link is left to answer for itself.
 */
function incomingRules(link: Device, by: Device, { network, filtersStrictly }: LinkSteering): string[] {
  if (by === link) return ['jump divert'];
  const others = addressesOf(by, network);
  const strays = ofFamily(addressesOf(link, network), 4).filter((address) => !others.includes(address));
  if (strays.length === 0) return [];
  const answersItself = link.carrier && !filtersStrictly(link.name);
  const silence = answersItself ? [`arp operation request arp daddr ip ${set(strays)} drop`] : [];
  return [`ip daddr ${set(strays)} jump divert`, ...silence];
}
