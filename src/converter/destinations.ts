// Where clients may connect to. The ban keeps them out of the converter's own host and private networks.
import { addressBytes, type Endpoint, readAddress } from '../packet/address.ts';
import { extract } from '../packet/nat64.ts';
import { Networks } from './networks.ts';

export type DestinationPolicy = (destination: Endpoint) => boolean;

/** For a converter that can reach nothing that its only client could not. */
export const ANY_DESTINATION: DestinationPolicy = () => true;

export interface DestinationSettings {
  /** Exceptions to the ban on special ranges. */
  readonly allow: readonly string[];
  /** Refused even if public or allowed. */
  readonly deny: readonly string[];
  readonly denyPorts: readonly number[];
  /** Prefixes that this network's NAT64 translates, besides the well-known one. */
  readonly nat64: readonly string[];
}

/** What IANA's special-purpose registries list as not globally reachable, and the tunnels that could hide it. */
const SPECIAL = new Networks([
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.0.2.0/24',
  '192.88.99.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '198.51.100.0/24',
  '203.0.113.0/24',
  '224.0.0.0/3',
  // Azure's host agent, which has a public address. Other clouds' are link-local, shared or unique local.
  '168.63.129.16/32',
  // All that is outside 2000::/3, the only IPv6 space in global use.
  '::/3',
  '4000::/2',
  '8000::/1',
  '2001::/23',
  '2001:db8::/32',
  '3fff::/20',
]);
const WELL_KNOWN_NAT64 = '64:ff9b::/96';
const SIX_TO_FOUR = new Networks(['2002::/16']);

/** `isOwn` names the converter's own addresses, which no setting opens. */
export function destinationPolicy(
  settings: DestinationSettings,
  isOwn: (address: string) => boolean,
): DestinationPolicy {
  const allowed = new Networks(settings.allow);
  const denied = new Networks(settings.deny);
  const nat64 = new Networks([WELL_KNOWN_NAT64, ...settings.nat64]);

  const permits = (address: string): boolean => {
    if (denied.has(address) || isOwn(address)) return false;
    const inner = embeddedAddress(address, nat64);
    return inner ? permits(inner) : allowed.has(address) || !SPECIAL.has(address);
  };
  return ({ address, port }) => !settings.denyPorts.includes(port) && permits(address);
}

/** The IPv4 address at which a packet for this IPv6 one would end up. */
function embeddedAddress(address: string, nat64: Networks): string | undefined {
  const bytes = addressBytes(address);
  if (SIX_TO_FOUR.prefixLength(bytes) !== undefined) return readAddress(bytes, 2, 4);
  const bits = nat64.prefixLength(bytes);
  return bits === undefined ? undefined : extract(bytes.subarray(0, bits / 8), address);
}
