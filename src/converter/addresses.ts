// What the converter tells others of its own addresses: with ADD_ADDR, and in invitations.
import { hostname } from 'node:os';
import type { ConverterConfig, ListenSetting } from '../config/converter-schema.ts';
import type { PublicAddresses } from '../management/api.ts';
import type { ConnectionOptions } from '../mptcp/options.ts';
import type { Endpoint } from '../packet/address.ts';

export function publicEndpoint({ address, publicAddress, port }: ListenSetting): Endpoint {
  return { address: publicAddress ?? address, port };
}

/**
 * How connections that arrive at `entry` gain subflows. A join sent to a balanced address would reach any node, so
 * the C flag forbids it, and only this node's own addresses are announced (RFC 8684 section 3.1).
 */
export function joinOptions(all: readonly ListenSetting[], entry: ListenSetting): ConnectionOptions {
  const others = all
    .filter((other) => other !== entry && !other.balanced)
    .map(publicEndpoint)
    // A balancer may have changed the port, so only without one can it go unsaid.
    .map(({ address, port }) => ({ address, port: port === entry.port && !entry.balanced ? 0 : port }));
  return { announce: () => others, denyJoinToFirst: entry.balanced };
}

/** The management port, once on each address. */
export function managementEntries(listen: readonly ListenSetting[], port: number): ListenSetting[] {
  const ownFirst = listen.toSorted((a, b) => Number(a.balanced) - Number(b.balanced));
  return ownFirst
    .filter(({ address }, index) => ownFirst.findIndex((other) => other.address === address) === index)
    .map((entry) => ({ ...entry, port }));
}

export function publicAddresses(
  listen: readonly ListenSetting[],
  management: NonNullable<ConverterConfig['management']>,
): PublicAddresses {
  const balanced = listen.filter((entry) => entry.balanced);
  const advertised = (balanced.length > 0 ? balanced : listen).map(publicEndpoint);
  const converters =
    management.publicAddresses?.map((address) => ({ address, port: advertised[0]!.port })) ?? advertised;
  const hosts = new Set(converters.map(({ address }) => address));
  return {
    name: management.name ?? hostname(),
    converters,
    management: [...hosts].map((address) => ({ address, port: management.port })),
  };
}
