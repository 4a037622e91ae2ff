import { canonicalAddress, familyOf } from '../../packet/address.ts';
import type { DatagramRoute } from '../../socks/api.ts';
import { interleave } from '../dial/dialer.ts';
import type { Decision } from '../dial/router.ts';
import type { Engine } from '../engine.ts';
import { requiresEncryption } from '../privacy.ts';

/** The proxy's UDP goes direct, over the best link that works. */
export function datagramRoute({ context, links, router, resolver, monitor }: Engine): DatagramRoute {
  const dialled = (address: string, { kind }: Decision): string | undefined => {
    if (kind === 'refuse' || (kind === 'bonded' && requiresEncryption(context))) return undefined;
    return kind === 'system' ? address : links.usable.map((link) => link.dialled(address)).find(Boolean);
  };
  return {
    async resolve({ host, port }) {
      const literal = canonicalAddress(host);
      const name = literal ? undefined : host;
      if (name && router.blocksName(name, port)) return undefined;
      const addresses = interleave(literal ? [literal] : await resolver.resolve(host).all.catch(() => []), 4);
      const decisions = addresses.map((address) => router.decide({ name, address, port, protocol: 'udp' }));
      if (decisions.some((one) => one.kind === 'refuse' && one.error.kind === 'blocked')) return undefined;
      return addresses.map((address, index) => dialled(address, decisions[index]!)).find(Boolean);
    },
    interfaceFor(address) {
      const decision = router.decide({ address, port: 0, protocol: 'udp' });
      if (decision.kind === 'system') return undefined;
      if (decision.kind === 'link') return decision.link.name;
      return links.usable.find(({ families }) => families.includes(familyOf(address)))?.name;
    },
    open: (interfaceName, family) => context.network.host.openUdp(interfaceName, family),
    onTraffic(interfaceName, bytesIn, bytesOut) {
      links.named(interfaceName)?.count(bytesIn, bytesOut);
      monitor.catchUp();
    },
  };
}
