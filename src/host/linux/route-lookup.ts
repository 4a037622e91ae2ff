// Asks the kernel where an ordinary connection would go.
import type { Endpoint } from '../../packet/address.ts';
import type { HostInterface, HostRoute } from '../host.ts';
import { isUnderIpsec } from './ipsec.ts';
import { matchedPrefixLength, routeTo } from './kernel-network.ts';

export function lookUpRoute(remote: Endpoint, interfaceAt: (index: number) => HostInterface | undefined): HostRoute {
  const route = routeTo(remote.address, remote.port);
  if (!route) return { kind: 'none' };
  if (route.type === 'local') return { kind: 'local' };
  const device = interfaceAt(route.device);
  if (!device) return { kind: 'none' };
  return {
    kind: 'device',
    device: device.name,
    onLink: !route.gateway && !route.foreignGateway && matchedPrefixLength(remote) > 1,
    vpn: device.vpn || isUnderIpsec(remote, route, device),
  };
}
