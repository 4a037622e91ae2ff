import { canonicalAddress } from '../../packet/address.ts';
import type { DatagramRoute } from '../../socks/api.ts';
import { interleave } from '../dial/dialer.ts';
import type { Decision } from '../dial/router.ts';
import type { Engine } from '../engine.ts';

/** The proxy's UDP. A name stands for the first of its addresses that can be reached. */
export function datagramRoute({ links, router, resolver, datagrams }: Engine): DatagramRoute {
  const reaches = (address: string, { kind }: Decision): boolean =>
    kind === 'system' || (kind !== 'refuse' && links.usable.some((link) => link.dialled(address)));
  return {
    async resolve({ host: name, port }) {
      if (canonicalAddress(name)) return name;
      if (router.blocksName(name, port)) return undefined;
      const addresses = interleave(await resolver.resolve(name).all.catch(() => []), 4);
      const decisions = addresses.map((address) => router.decide({ name, address, port, protocol: 'udp' }));
      if (decisions.some((one) => one.kind === 'refuse' && one.error.kind === 'blocked')) return undefined;
      const bonded = addresses.find((_, index) => decisions[index]!.kind === 'bonded');
      return addresses.find((address, index) => reaches(address, decisions[index]!)) ?? bonded;
    },
    // SOCKS has no way to tell a client that its datagram was refused.
    open: (deliver) => datagrams.open('proxy', { deliver, fail: () => {} }),
  };
}
