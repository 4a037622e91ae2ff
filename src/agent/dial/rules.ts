// The user's ordered rules, and the kinds of address that are too near for a converter.
import ipaddr from 'ipaddr.js';
import { parsePortRange, type Rule } from '../../config/settings.ts';

type Address = ipaddr.IPv4 | ipaddr.IPv6;

interface Target {
  /** Undefined when the application gave an address. */
  readonly name?: string;
  /** Undefined until the name is resolved. */
  readonly address?: string;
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

  /** Whether any rule blocks a network at this port. */
  blocksNetworks(port: number): boolean {
    return this.rules.some((rule) => rule.route === 'block' && rule.network && coversPort(rule, port));
  }

  /** The networks that go direct whatever the name and the port. */
  get directNetworks(): string[] {
    const end = this.source.findIndex(({ route }) => route !== 'direct');
    return this.source
      .slice(0, end < 0 ? undefined : end)
      .flatMap(({ network, domain, port }) => (network !== undefined && (domain ?? port) === undefined ? network : []));
  }

  /** The first rule that matches. Without an address, none if the answer depends on it. */
  match({ name, address, port }: Target): Match | undefined {
    let parsed: Address | undefined;
    for (const rule of this.rules) {
      const { domain, network } = rule;
      if (!coversPort(rule, port)) continue;
      if (domain !== undefined && name !== domain && !name?.endsWith(`.${domain}`)) continue;
      if (!network) return rule;
      if (address === undefined) return undefined;
      if (contains(network, (parsed ??= ipaddr.parse(address)))) return rule;
    }
    return undefined;
  }
}

const PRIVATE_RANGES = new Set(['private', 'carrierGradeNat', 'uniqueLocal', 'deprecatedSiteLocal']);
const LINK_RANGES = new Set(['linkLocal', 'multicast', 'broadcast']);

/** It has a meaning on one link only. */
export function isLinkScoped(address: string): boolean {
  return LINK_RANGES.has(ipaddr.parse(address).range());
}

/** It means the same on every network. */
export function isPublic(address: string): boolean {
  const range = ipaddr.parse(address).range();
  return !PRIVATE_RANGES.has(range) && !LINK_RANGES.has(range) && range !== 'loopback' && range !== 'unspecified';
}

function coversPort({ ports }: CompiledRule, port: number): boolean {
  return !ports || (port >= ports[0] && port <= ports[1]);
}

function contains([base, bits]: [Address, number], address: Address): boolean {
  return base.kind() === address.kind() && address.match(base, bits);
}
