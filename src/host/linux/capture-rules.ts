// What capture asks of routing and of nftables. docs/linux.md explains the whole.
import { type Family, familyOf } from '../../packet/address.ts';
import { DNS_PORT } from '../dns/message.ts';
import type { UidRange } from './accounts.ts';
import { answerChains } from './captured-udp-rules.ts';
import { defaultRouteBy, isOwnDevice, type KernelNetwork, MAIN_TABLE } from './kernel-records.ts';
import { killSwitchRules } from './kill-switch.ts';
import type { DefaultRoute, RoutingRule } from './policy-routing.ts';
import { chain, deviceChain, FAMILIES, ip, ofFamily, set, span } from './rules.ts';
import type { DeviceId } from './tun-device.ts';
import { isVpn } from './vpn.ts';

export interface CaptureSettings {
  /** Refuses UDP to port 443 outside the LAN, so that browsers fall back to TCP. */
  readonly rejectQuic: boolean;
  /** Takes new flows of UDP too, other than DNS and DHCP. False keeps only those that have been taken. */
  readonly udp?: boolean;
  /** Addresses that capture and `rejectQuic` leave alone: the converters. */
  readonly exempt?: readonly string[];
  /** Interfaces whose DNS queries are not sent, but handed to the agent. Of all other DNS it gets a copy. */
  readonly answerDns?: readonly string[];
  /** The interface for applications' other UDP, given while the one that the system prefers passes nothing. */
  readonly direct?: { readonly name: string };
  /** Given, nothing that capture leaves alone gets out, except to the LAN and to these networks. */
  readonly killSwitch?: { readonly except: readonly string[] };
}

export interface CapturePlan {
  readonly rules: RoutingRule[];
  readonly routes: DefaultRoute[];
  readonly tables: Map<string, string>;
}

/**
 * Captured connections come from these, so that they outlive every link's address. Neither is ever on a wire; the
 * first is from the block that RFC 7335 keeps for such use.
 */
export const CAPTURE_ADDRESSES = { 4: '192.0.0.6', 6: 'fd70:6c61:6974::1' } as const;
/** The SO_PRIORITY of the agent's own sockets: a mark that needs no privilege, and queues as best effort. */
export const OWN_SOCKET_PRIORITY = 5;

const LAN = {
  4: ['10.0.0.0/8', '100.64.0.0/10', '169.254.0.0/16', '172.16.0.0/12', '192.168.0.0/16', '224.0.0.0/3'],
  6: ['fc00::/7', 'fe80::/10', 'ff00::/8'],
};
/** The kernel's usual choice for UDP clients. A socket on a lower port may be a server's, which must keep its address. */
const CLIENT_PORTS = { first: 32_768, last: 60_999 };
const DHCP_PORTS = [67, 68, 546, 547];
const CAPTURE_TABLE = 0x706c01;
const DIRECT_TABLE = 0x706c02;
const DIRECT_MARK = 0x706c0000;
const CAPTURE_MARK = 0x706c0001;
/** The next hop of copied packets. A TUN device has no neighbours, but IPv6 wants a route to one. */
const COPY_GATEWAYS = { 4: '192.0.0.8', 6: 'fd70:6c61:6974::2' } as const;
/**
 * Just ahead of the main table's rule, and last among its equals, so that every VPN's rules come first. wg-quick takes
 * this priority if it starts before capture, and the next lower ones if it starts after.
 */
const PRIORITY = 32765;

/** It leaves alone the sockets of `others`. */
export function planCapture(
  tun: DeviceId,
  families: readonly Family[],
  settings: CaptureSettings,
  network: KernelNetwork,
  others: readonly UidRange[],
): CapturePlan {
  const direct = network.devices.find(({ name, carrier }) => carrier && name === settings.direct?.name);
  const directRoutes = families.flatMap((family): DefaultRoute[] => {
    const route = direct && defaultRouteBy(network, direct.index, family);
    return route ? [{ family, table: DIRECT_TABLE, device: route.device, gateway: route.gateway }] : [];
  });
  const replies = families.flatMap((family) => [
    `${ip(family)} daddr ${CAPTURE_ADDRESSES[family]} meta l4proto tcp accept`,
    ...datagramReplyRules(family, network, settings.udp !== undefined),
  ]);
  const tables = new Map([
    [`netdev plait_out_${tun.index}`, deviceChain('out', 'ingress', tun, 0, [...replies, 'drop'])],
  ]);
  const withheld = network.devices.filter(({ name }) => settings.answerDns?.includes(name));
  for (const family of families) {
    tables.set(`${ip(family)} plait_dns`, dnsChains(family, tun, others));
    tables.set(`${ip(family)} plait_strays`, strayChains(family, tun));
    if (settings.udp !== undefined) tables.set(`${ip(family)} plait_answers`, answerChains(family, tun, CAPTURE_MARK));
  }
  if (withheld.length > 0) tables.set('inet plait_withhold', withholdChain(withheld, others));
  if (settings.udp !== undefined) tables.set('inet plait_udp', udpChain(settings, network, others));
  if (settings.rejectQuic) tables.set('inet plait_quic', quicChain(settings.exempt ?? [], network, others));
  if (directRoutes.length > 0) tables.set('inet plait_direct', directChains(directRoutes, network, others));
  if (settings.killSwitch) tables.set('inet plait_kill', killChains(settings.killSwitch.except, network, others));
  const online = network.routes.some(
    ({ type, prefixLength, device }) => type === 'unicast' && prefixLength === 0 && device !== tun.index,
  );
  return {
    tables,
    rules: [
      ...directRoutes.map(({ family, table }) => ({ family, table, priority: PRIORITY, mark: DIRECT_MARK })),
      ...families.flatMap((family) => captureRules(family, settings, others, online)),
    ],
    routes: [
      ...directRoutes,
      ...families.map((family) => ({
        family,
        table: CAPTURE_TABLE,
        device: tun.index,
        source: CAPTURE_ADDRESSES[family],
      })),
    ],
  };
}

/**
 * Only a socket that has yet to choose its address is captured, so open and incoming connections go on as they were.
 * One that is bound to an interface cannot use the capture route, and falls through to the main table.
 * With no default route nothing new is captured, so that the kernel gives its own error.
 */
function captureRules(
  family: Family,
  { exempt = [], udp }: CaptureSettings,
  others: readonly UidRange[],
  online: boolean,
): RoutingRule[] {
  const captured = { family, priority: PRIORITY, table: CAPTURE_TABLE };
  const spare = { family, priority: PRIORITY, table: MAIN_TABLE };
  // An IPv6 rule cannot ask for "no address yet", so the sockets that have one are let go first.
  const addressed = family === 6 ? ['2000::/3', 'fc00::/7'] : [];
  const unaddressed = { family, from: family === 4 ? '0.0.0.0/32' : undefined };
  const taken = [
    { ...unaddressed, local: 'tcp' as const },
    ...(udp ? [{ ...unaddressed, local: 'udp' as const, sourcePorts: CLIENT_PORTS }] : []),
  ];
  return [
    { ...captured, from: CAPTURE_ADDRESSES[family] },
    { ...captured, to: COPY_GATEWAYS[family] },
    { ...captured, mark: CAPTURE_MARK },
    ...others.map((users) => ({ ...spare, users })),
    ...addressed.map((from) => ({ ...spare, from })),
    ...[...LAN[family], ...ofFamily(exempt, family)].map((to) => ({ ...spare, to })),
    ...(udp ? [{ ...spare, local: 'udp' as const, port: DNS_PORT }] : []),
    ...taken.map((sockets) => ({ ...spare, ...sockets, ignoreDefaultRoute: true })),
    ...(online ? taken.map((sockets) => ({ ...captured, ...sockets })) : []),
  ];
}

/**
 * A VPN's rules come first, and may route a captured connection away from the agent. No rule can undo that, so its
 * packets are copied to the device. The originals go by way of loopback, since TCP takes a drop here as "not sent".
 */
function strayChains(family: Family, tun: DeviceId): string {
  const own = CAPTURE_ADDRESSES[family];
  const captured = `${ip(family)} saddr ${own} meta l4proto tcp`;
  const copy = `dup to ${COPY_GATEWAYS[family]} device ${tun.index}`;
  return [
    chain('fetch', 'route hook output priority 300', [
      `meta oif != ${tun.index} meta oiftype != loopback ${captured} ${copy} ${ip(family)} daddr set ${own}`,
    ]),
    chain('discard', 'filter hook prerouting priority -300', [`${captured} ${ip(family)} daddr ${own} drop`]),
  ].join('\n');
}

/** Ends the chain for what is not bound for the Internet: the host itself, private ranges and routed networks. */
function spareLan(network: KernelNetwork): string[] {
  const routed = network.routes
    .filter(({ table, prefixLength }) => table === MAIN_TABLE && prefixLength > 1)
    .map((route) => `${route.network}/${route.prefixLength}`);
  return FAMILIES.flatMap((family) =>
    [...new Set([...LAN[family], ...ofFamily(routed, family)])].map((lan) => `${ip(family)} daddr ${lan} accept`),
  );
}

const SPARE_OWN = ['meta oiftype loopback accept', `meta priority 0:${OWN_SOCKET_PRIORITY} accept`];

/** A rule for the packets of these users' sockets, or none if there are no such users. */
function forUsers(users: readonly UidRange[], rule: string): string[] {
  return users.length === 0 ? [] : [`meta skuid ${set(users.map(span))} ${rule}`];
}

function quicChain(exempt: readonly string[], network: KernelNetwork, others: readonly UidRange[]): string {
  return chain('output', 'filter hook output priority 0', [
    'meta l4proto != udp accept',
    'udp dport != 443 accept',
    ...SPARE_OWN,
    ...forUsers(others, 'accept'),
    ...spareLan(network),
    ...exempt.map((address) => `${ip(familyOf(address))} daddr ${address} accept`),
    'reject',
  ]);
}

/** A packet that a mark has just rerouted into capture still shows its former device. */
function killChains(except: readonly string[], network: KernelNetwork, others: readonly UidRange[]): string {
  const rules = killSwitchRules(network, except, [...LAN[4], ...LAN[6]]);
  const spared = [...SPARE_OWN, ...forUsers(others, 'accept'), `meta mark ${CAPTURE_MARK} accept`];
  return [
    chain('output', 'filter hook output priority 10', [...spared, ...rules]),
    chain('forward', 'filter hook forward priority 10', rules),
  ].join('\n');
}

/**
 * The UDP that the routing rules cannot take: of sockets with an address or a fixed port. A flow is taken only from its
 * first packet on, so servers' answers and flows that are older than capture go on as they were.
 */
function udpChain({ udp, exempt = [] }: CaptureSettings, network: KernelNetwork, others: readonly UidRange[]): string {
  const uplinks = network.devices.filter(
    (device) =>
      !isOwnDevice(device) &&
      !isVpn(device, network) &&
      FAMILIES.some((family) => defaultRouteBy(network, device.index, family)),
  );
  const take = `meta mark set ${CAPTURE_MARK}`;
  const fresh = [
    `udp dport ${set([DNS_PORT, ...DHCP_PORTS])} accept`,
    ...forUsers(others, 'accept'),
    ...spareLan(network),
    ...exempt.map((address) => `${ip(familyOf(address))} daddr ${address} accept`),
    `meta oif ${set(uplinks.map(({ index }) => index))} ct mark 0 ct mark set ${CAPTURE_MARK} ${take}`,
  ];
  return chain('take', 'route hook output priority -152', [
    'meta l4proto != udp accept',
    'meta mark != 0 accept',
    ...SPARE_OWN,
    `ct mark ${CAPTURE_MARK} ${take} accept`,
    'ct state != new accept',
    ...(udp && uplinks.length > 0 ? fresh : []),
  ]);
}

/** The datagrams that the agent writes, and its word that one was refused, may reach this machine and no other. */
function datagramReplyRules(family: Family, { addresses }: KernelNetwork, anyPort: boolean): string[] {
  const own = ofFamily([CAPTURE_ADDRESSES[family], ...addresses.map(({ address }) => address)], family);
  const toUs = `${ip(family)} daddr ${set([...new Set(own)])}`;
  if (!anyPort) return [`${toUs} udp sport ${DNS_PORT} accept`];
  return [
    `${toUs} meta l4proto udp accept`,
    `${toUs} ${family === 4 ? 'icmp' : 'icmpv6'} type destination-unreachable accept`,
  ];
}

/**
 * Copies are made after the host's firewall has had its say, and before the application can act on an answer. An
 * answer has no user yet, so it is known by its port.
 */
function dnsChains(family: Family, tun: DeviceId, others: readonly UidRange[]): string {
  const copy = `dup to ${COPY_GATEWAYS[family]} device ${tun.index}`;
  return [
    'set others_ports { type inet_service; flags dynamic, timeout; timeout 30s; size 65536; }',
    chain('queries', 'filter hook postrouting priority 90', [
      `meta priority 0:${OWN_SOCKET_PRIORITY} accept`,
      ...forUsers(others, 'udp dport 53 update @others_ports { udp sport } accept'),
      // Packets that are only forwarded, such as a container's, have no user.
      `meta skuid >= 0 udp dport 53 meta oif != ${tun.index} ${copy}`,
    ]),
    chain('answers', 'filter hook input priority 200', [
      `udp sport 53 udp dport @others_ports meta iif ${tun.index} drop`,
      `udp sport 53 udp dport != @others_ports meta iif != ${tun.index} ${copy}`,
    ]),
  ].join('\n');
}

function withholdChain(withheld: readonly DeviceId[], others: readonly UidRange[]): string {
  return chain('withhold', 'route hook output priority -151', [
    `meta priority 0:${OWN_SOCKET_PRIORITY} accept`,
    ...forUsers(others, 'accept'),
    ...withheld.map(({ index }) => `meta oif ${index} meta mark 0 udp dport 53 meta mark set ${CAPTURE_MARK}`),
  ]);
}

/** Moves the UDP that another link would take to this one. */
function directChains(routes: readonly DefaultRoute[], network: KernelNetwork, others: readonly UidRange[]): string {
  const { device } = routes[0]!;
  const spared = network.devices.filter((other) => other.index === device || isVpn(other, network));
  const mark = `meta mark set ${DIRECT_MARK}`;
  return [
    chain('choose', 'route hook output priority -150', [
      'meta l4proto != udp accept',
      'meta mark != 0 accept',
      `meta oif ${set(spared.map(({ index }) => index))} accept`,
      ...SPARE_OWN,
      ...forUsers(others, 'accept'),
      ...spareLan(network),
      ...routes.map(({ family }) => `meta nfproto ipv${family} ${mark}`),
    ]),
    chain('leave', 'nat hook postrouting priority 100', [`meta mark ${DIRECT_MARK} meta oif ${device} masquerade`]),
  ].join('\n');
}
