import { canonicalAddress, familyOf } from '../../packet/address.ts';
import type { DatagramRoute } from '../../socks/api.ts';
import { interleave } from '../dial/dialer.ts';
import type { Engine } from '../engine.ts';

/** The proxy's UDP goes direct, over the best link that works. */
export function datagramRoute({ context, links, dialer, resolver, monitor }: Engine): DatagramRoute {
  const unmanaged = (address: string): boolean => {
    const { kind } = dialer.scopeOf(address);
    const system = links.systemChoice(familyOf(address));
    if (kind === 'private' && system?.role !== 'unused') return true;
    return context.trial || dialer.paused || links.vpn !== undefined || kind === 'host' || kind === 'lan';
  };
  const linkFor = (address: string): string | undefined =>
    links.usable.find(({ families }) => families.includes(familyOf(address)))?.name;
  return {
    async resolve({ host, port }) {
      const literal = canonicalAddress(host);
      const name = literal ? undefined : host;
      if (dialer.isBlocked(name, literal, port)) return undefined;
      const addresses = literal ? [literal] : await resolver.resolve(host).first.catch(() => []);
      if (addresses.some((address) => dialer.isBlocked(name, address, port))) return undefined;
      for (const address of interleave(addresses, 4)) {
        const dialled = unmanaged(address) ? address : links.usable.map((link) => link.dialled(address)).find(Boolean);
        if (dialled) return dialled;
      }
      return undefined;
    },
    interfaceFor: (address) => (unmanaged(address) ? undefined : linkFor(address)),
    open: (interfaceName, family) => context.network.host.openUdp(interfaceName, family),
    onTraffic(interfaceName, bytesIn, bytesOut) {
      links.named(interfaceName)?.count(bytesIn, bytesOut);
      monitor.catchUp();
    },
  };
}
