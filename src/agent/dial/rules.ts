// The user's ordered rules, and which addresses are too near for a converter.
import ipaddr from 'ipaddr.js';
import { parsePortRange, type Rule } from '../../config/settings.ts';
import type { HostInterface } from '../../host/host.ts';

type Address = ipaddr.IPv4 | ipaddr.IPv6;

export interface Target {
  /** Undefined when the application gave an address. */
  readonly name: string | undefined;
  /** Undefined until the name is resolved. */
  readonly address: string | undefined;
  readonly port: number;
}

export interface Match {
  readonly route: Rule['route'];
  /** The rule's place in the list, from 1. */
  readonly number: number;
}

interface CompiledRule extends Match {
  readonly domain: string | undefined;
  readonly network: [Address, number] | undefined;
  readonly ports: readonly [number, number] | undefined;
}

export class Rules {
  private readonly rules: readonly CompiledRule[];

  constructor(readonly source: readonly Rule[]) {
    this.rules = source.map(({ domain, network, port, route }, index) => ({
      route,
      number: index + 1,
      domain,
      network: network === undefined ? undefined : ipaddr.parseCIDR(network),
      ports: port === undefined ? undefined : parsePortRange(port),
    }));
  }

  /** The first rule that matches. Without an address, none if the answer depends on it. */
  match({ name, address, port }: Target): Match | undefined {
    let parsed: Address | undefined;
    for (const rule of this.rules) {
      const { domain, network, ports } = rule;
      if (ports && (port < ports[0] || port > ports[1])) continue;
      if (domain !== undefined && name !== domain && !name?.endsWith(`.${domain}`)) continue;
      if (!network) return rule;
      if (address === undefined) return undefined;
      if (contains(network, (parsed ??= ipaddr.parse(address)))) return rule;
    }
    return undefined;
  }
}

/**
 * - `host`: this machine.
 * - `lan`: a neighbour on one of these interfaces.
 * - `private`: beyond a router or a VPN, but not on the Internet.
 */
export type Scope =
  { readonly kind: 'host' | 'private' | 'public' } | { readonly kind: 'lan'; readonly interfaces: readonly string[] };

const PRIVATE_RANGES = new Set(['private', 'carrierGradeNat', 'uniqueLocal', 'deprecatedSiteLocal']);
const LINK_RANGES = new Set(['linkLocal', 'multicast', 'broadcast']);
const subnets = new WeakMap<HostInterface, [Address, number][]>();

export function scopeOf(address: string, interfaces: readonly HostInterface[]): Scope {
  const parsed = ipaddr.parse(address);
  const range = parsed.range();
  const own = interfaces.some(({ addresses }) => addresses.some((entry) => entry.address === address));
  if (own || range === 'loopback' || range === 'unspecified') return { kind: 'host' };
  const near = interfaces.filter((device) => subnetsOf(device).some((subnet) => contains(subnet, parsed)));
  if (near.length > 0 || LINK_RANGES.has(range)) return { kind: 'lan', interfaces: near.map(({ name }) => name) };
  return { kind: PRIVATE_RANGES.has(range) ? 'private' : 'public' };
}

function subnetsOf(device: HostInterface): [Address, number][] {
  let found = subnets.get(device);
  found ??= device.addresses.map(({ address, prefixLength }) => [ipaddr.parse(address), prefixLength]);
  subnets.set(device, found);
  return found;
}

function contains([base, bits]: [Address, number], address: Address): boolean {
  return base.kind() === address.kind() && address.match(base, bits);
}
