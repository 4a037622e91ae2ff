// The converter's steering: one TUN device, fed from every interface, whose packets follow the main routing table.
import { type Endpoint, familyOf } from '../../packet/address.ts';
import type { LocalPorts } from '../../tcp/link.ts';
import { flowRules } from './flow-rules.ts';
import { type Device, isOwnDevice, type KernelNetwork, MAIN_TABLE } from './kernel-records.ts';
import { probeTables } from './probe-rules.ts';
import { chain, deviceChain, FAMILIES, icmpErrorsFor, INTERFACE_NAME, intoTun } from './rules.ts';
import { ip, ofFamily, routeRules, set } from './rules.ts';
import type { DeviceId } from './tun-device.ts';

export interface ConverterSteering {
  readonly network: KernelNetwork;
  readonly tun: DeviceId;
  readonly listening: readonly Endpoint[];
  /** Networks besides the host's own addresses. */
  readonly sources: readonly string[];
  readonly ports: LocalPorts;
  /** As for an agent's links. */
  readonly probeSize: number | undefined;
}

export function converterTables(steering: ConverterSteering): Map<string, string> {
  const { network, tun, listening, sources, ports, probeSize } = steering;
  const own = [...new Set(network.addresses.filter(({ usable }) => usable).map(({ address }) => address))];
  const endpoints = listening.flatMap(({ address, port }) => {
    const any = address === '0.0.0.0' || address === '::';
    return (any ? ofFamily(own, familyOf(address)) : [address]).map((each) => ({ address: each, port }));
  });
  const routes = network.routes.filter(({ table, type }) => table === MAIN_TABLE && type !== 'local');
  const outgoing = FAMILIES.flatMap((family) => [
    ...ofFamily(own, family).map((address) => `${ip(family)} daddr ${address} accept`),
    ...routeRules(routes, family),
  ]);
  const devices = network.devices.filter((device) => mayReceive(device, network));
  const parts = [
    ...flowRules({ tun, ports, sources: [...own, ...sources], byQuotes: probeSize !== undefined }),
    chain('listen', undefined, listenRules(endpoints, tun)),
    deviceChain('out', 'ingress', tun, 0, [...outgoing, 'drop']),
    ...devices.map((device) => deviceChain('in', 'ingress', device, -10, ['jump listen', 'jump divert'])),
  ];
  const exits = devices.filter((device) => !isOwnDevice(device));
  const tables = probeSize === undefined ? new Map<string, string>() : probeTables(probeSize, exits);
  return tables.set(`netdev plait_flows_${tun.index}`, parts.join('\n'));
}

/** Loopback brings this host's own clients and servers; Plait's devices bring hairpin connections. */
function mayReceive(device: Device, { addresses, routes }: KernelNetwork): boolean {
  if (device.loopback || isOwnDevice(device)) return true;
  if (!INTERFACE_NAME.test(device.name)) return false;
  return (
    addresses.some((address) => address.device === device.index && address.usable) ||
    routes.some((route) => route.device === device.index && route.type === 'unicast' && route.network !== 'fe80::')
  );
}

function listenRules(listening: readonly Endpoint[], tun: DeviceId): string[] {
  return FAMILIES.flatMap((family) => {
    const endpoints = listening.filter(({ address }) => familyOf(address) === family);
    if (endpoints.length === 0) return [];
    const pairs = set(endpoints.map(({ address, port }) => `${address} . ${port}`));
    const errors = [...new Set(endpoints.map(({ address }) => address))].map((address) => {
      const ports = endpoints.filter((endpoint) => endpoint.address === address).map(({ port }) => port);
      return `${address} ${icmpErrorsFor(family, set(ports))}`;
    });
    return [`. tcp dport ${pairs}`, ...errors].map((match) => `${ip(family)} daddr ${match} ${intoTun(family, tun)}`);
  });
}
