// Asks the kernel where an ordinary connection would go.
import type { Endpoint } from '../../packet/address.ts';
import { type HostInterface, type HostRoute, WIDEST_SPECIFIC_PREFIX } from '../host.ts';
import { isUnderIpsec } from './ipsec.ts';
import { findRoute } from './kernel-network.ts';
import { isRuledUnreachable } from './policy-routing.ts';

export function lookUpRoute(remote: Endpoint, interfaceAt: (index: number) => HostInterface | undefined): HostRoute {
  const route = findRoute(remote);
  if (typeof route === 'string') return { kind: isRuledUnreachable(remote.address) ? 'refused' : route };
  if (route.type === 'local') return { kind: 'local' };
  const device = interfaceAt(route.device);
  if (!device) return { kind: 'none' };
  const entry = findRoute(remote, true);
  const specific = typeof entry !== 'string' && entry.prefixLength >= WIDEST_SPECIFIC_PREFIX;
  return {
    kind: 'device',
    device: device.name,
    specific,
    onLink: specific && !route.gateway && !route.foreignGateway,
    vpn: device.vpn || isUnderIpsec(remote, route, device),
  };
}
