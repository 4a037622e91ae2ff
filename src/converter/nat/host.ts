// The NAT on a real host: its sockets, its addresses, and its policy from the converter's settings.
import type { ConverterConfig } from '../../config/converter-schema.ts';
import { ANY_ADDRESS, type Endpoint, familyOf } from '../../packet/address.ts';
import { openSocket } from '../../transport/udp/open-socket.ts';
import type { DatagramSocket } from '../../transport/udp/socket.ts';
import { publicEndpoint } from '../addresses.ts';
import type { Client } from '../dialer.ts';
import type { RelayPolicy } from '../relay.ts';
import type { DatagramPolicy } from './datagram-relay.ts';
import type { NatOptions } from './nat.ts';

/** Binds to the first of `sources` that the host has, or else leaves the address to the routing table. */
export function socketOpener(
  sources: (client: Client, peer: Endpoint) => readonly (string | undefined)[] = () => [],
): NatOptions['open'] {
  const open = async (client: Client, peer: Endpoint): Promise<DatagramSocket | undefined> => {
    for (const address of [...sources(client, peer), ANY_ADDRESS[familyOf(peer.address)]]) {
      if (address === undefined) continue;
      const socket = await openSocket({ local: { address, port: 0 }, relay: true }).catch(() => undefined);
      if (socket) return socket;
    }
    return undefined;
  };
  return (client, peer, done) => void open(client, peer).then(done);
}

export function publicAddressesOf(listen: ConverterConfig['listen']): NatOptions['publicAddresses'] {
  return (local) => {
    const family = familyOf(local);
    const any = local === ANY_ADDRESS[family];
    const entries = listen.filter(({ address, balanced }) =>
      any ? !balanced && familyOf(address) === family : address === local,
    );
    return entries.length > 0 ? entries.map((entry) => publicEndpoint(entry).address) : [local];
  };
}

export function datagramPolicy(config: ConverterConfig, { access, destinations }: RelayPolicy): DatagramPolicy {
  const refusesClear = Object.values(config.extensions).includes('required');
  return { access, destinations, udp: config.udp, hairpin: config.destinations.hairpin, refusesClear };
}
