// The pieces of nftables text that steering is made of. Only numbers, checked names and parsed addresses go in.
import ipaddr from 'ipaddr.js';
import { type Family, familyOf } from '../../packet/address.ts';
import type { LocalPorts, PortRange } from '../../tcp/link.ts';
import type { Route } from './kernel-records.ts';
import type { DeviceId } from './tun-device.ts';

export const FAMILIES: readonly Family[] = [4, 6];
/** Of each family, on one device. The default route is kept beyond it. */
const MAX_ROUTES = 1024;
/** In each list of a capture's settings. */
export const MAX_ADDRESSES = 64;

export const INTERFACE_NAME = /^[\w.@+-]{1,15}$/;

export function ip(family: Family): string {
  return family === 4 ? 'ip' : 'ip6';
}

export function set(elements: readonly (string | number)[]): string {
  return `{ ${[...new Set(elements)].join(', ')} }`;
}

export function span({ first, last }: PortRange): string {
  return first === last ? `${first}` : `${first}-${last}`;
}

export function ofFamily(networks: readonly string[], family: Family): string[] {
  return networks.filter((network) => familyOf(network) === family);
}

/** An address or a CIDR network in its one spelling. Throws if it is neither. */
export function canonicalNetwork(text: string): string {
  if (text.includes('%') || !(ipaddr.isValid(text) || ipaddr.isValidCIDR(text))) {
    throw new Error(`${JSON.stringify(text)} is not an IP address or network.`);
  }
  if (!text.includes('/')) return ipaddr.parse(text).toString();
  const kind = familyOf(text) === 4 ? ipaddr.IPv4 : ipaddr.IPv6;
  return `${kind.networkAddressFromCIDR(text).toString()}/${ipaddr.parseCIDR(text)[1]}`;
}

/** `hook` is such as `filter hook output priority 0`. Without one, the chain is for others to jump to. */
export function chain(name: string, hook: string | undefined, rules: readonly string[]): string {
  return [`chain ${name} {`, ...(hook ? [`type ${hook};`] : []), ...rules, '}'].join('\n');
}

/** It is named for its device as well as its job, since a chain's hook cannot change. */
export function deviceChain(
  job: string,
  hook: 'ingress' | 'egress',
  { index, name }: DeviceId,
  priority: number,
  rules: readonly string[],
): string {
  if (!INTERFACE_NAME.test(name)) {
    throw new Error(`Cannot use the interface ${JSON.stringify(name)}: rename it with letters and digits.`);
  }
  const label = [job, index, name.replaceAll(/\W/g, '_')].join('_');
  return chain(label, `filter hook ${hook} device "${name}" priority ${priority}`, rules);
}

/** Matches the TCP that leaves from, or arrives at, the stack's ports. */
export function portMatches(ports: LocalPorts, direction: 'in' | 'out'): string[] {
  const [own, far] = direction === 'in' ? ['tcp dport', 'tcp sport'] : ['tcp sport', 'tcp dport'];
  const { spare } = ports;
  return [`${own} ${span(ports)}`, ...(spare ? [`${own} ${span(spare)} ${far} ${span(spare.remote)}`] : [])];
}

/** A TUN device has no neighbours, so any next hop will do. */
export function intoTun(family: Family, tun: DeviceId): string {
  return `fwd ${ip(family)} to ${family === 4 ? '192.0.0.8' : '100::1'} device ${tun.index}`;
}

/** Matches the ICMP errors that quote a TCP segment from one of these ports. The stack sends no IP options. */
export function icmpErrorsFor(family: Family, ports: string, remotePorts?: string): string {
  const quoted = (offset: number, length: number): string => `@th,${(8 + offset) * 8},${length * 8}`;
  const errors = 'destination-unreachable, time-exceeded, parameter-problem';
  const toward = remotePorts ? ` ${quoted(family === 4 ? 22 : 42, 2)} ${remotePorts}` : '';
  return family === 4
    ? `icmp type { ${errors} } ${quoted(9, 1)} 6 ${quoted(20, 2)} ${ports}${toward}`
    : `icmpv6 type { ${errors}, packet-too-big } ${quoted(6, 1)} 6 ${quoted(40, 2)} ${ports}${toward}`;
}

/** Does what these routes would, without the kernel's forwarding. `match` narrows each rule. */
export function routeRules(routes: readonly Route[], family: Family, match = ''): string[] {
  const relevant = routes.filter((route) => route.family === family && route.network !== 'fe80::');
  const specific = relevant.filter((route) => route.prefixLength > 0).slice(0, MAX_ROUTES);
  const fallback = relevant.filter((route) => route.prefixLength === 0).slice(0, 1);
  return [...specific, ...fallback].map(({ type, network, prefixLength, gateway, device }) => {
    const nextHop = gateway ?? `${ip(family)} daddr`;
    const verdict = type === 'refuse' ? 'drop' : `fwd ${ip(family)} to ${nextHop} device ${device}`;
    return `${match} ${ip(family)} daddr ${network}/${prefixLength} ${verdict}`.trim();
  });
}
