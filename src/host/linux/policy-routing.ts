// Routing rules and routes of Plait's own tables. The kernel keeps these after a crash, so each is tagged for
// `removeLeftovers`, and capture uses only ones that do nothing once the TUN device and the nftables tables are gone.
import ipaddr from 'ipaddr.js';
import { addressBytes, type Family, familyOf } from '../../packet/address.ts';
import type { PortRange } from '../../tcp/link.ts';
import type { UidRange } from './accounts.ts';
import { dump } from './kernel-network.ts';
import { ROUTE_HEADER, RTA, socketFamily } from './kernel-records.ts';
import { u32 } from './libc.ts';
import { attribute, Attributes } from './netlink-message.ts';
import { CREATE, request, RTM, tolerate } from './netlink.ts';

export interface RoutingRule {
  readonly family: Family;
  /** Rules of one priority are tried in the order given. */
  readonly priority: number;
  readonly table: number;
  /** Addresses or CIDR networks. */
  readonly from?: string;
  readonly to?: string;
  readonly mark?: number;
  readonly users?: UidRange;
  /** Only this protocol, from this host's own sockets. */
  readonly local?: 'tcp' | 'udp';
  readonly sourcePorts?: PortRange;
  readonly port?: number;
  readonly ignoreDefaultRoute?: boolean;
}

export interface DefaultRoute {
  readonly family: Family;
  readonly table: number;
  readonly device: number;
  readonly gateway?: string;
  readonly source?: string;
}

/** The routing protocol number that marks Plait's entries. None is assigned to it in rtnetlink.h. */
const PROTOCOL = 112;
const FRA = { to: 1, from: 2, input: 3, priority: 6, mark: 10, suppress: 14, table: 15, protocol: 21, ipProtocol: 22 };
const FRA_UID_RANGE = 20;
const FRA_PORTS = { source: 23, destination: 24 };
const PROTOCOLS = { tcp: 6, udp: 17 };
const LOOK_UP_TABLE = 1;
const UNREACHABLE = 7;
const UNICAST = 1;
const ON_LINK = 0x4;
const EXCLUSIVE = 0x200;
const ALREADY_GONE = ['ENOENT', 'ESRCH', 'ENODEV'];

function selector(type: number, network: string | undefined): { length: number; attributes: Buffer[] } {
  if (network === undefined) return { length: 0, attributes: [] };
  const [address, length] = network.split('/');
  const bytes = addressBytes(address!);
  return { length: Number(length ?? bytes.length * 8), attributes: [attribute(type, bytes)] };
}

function encodePorts({ first, last }: PortRange): Buffer {
  return Buffer.from(Uint16Array.of(first, last).buffer);
}

function encodeRule(rule: RoutingRule): Buffer {
  const to = selector(FRA.to, rule.to);
  const from = selector(FRA.from, rule.from);
  return Buffer.concat([
    Buffer.of(socketFamily(rule.family), to.length, from.length, 0, 0, 0, 0, LOOK_UP_TABLE),
    u32(0),
    attribute(FRA.priority, u32(rule.priority)),
    attribute(FRA.table, u32(rule.table)),
    attribute(FRA.protocol, Buffer.of(PROTOCOL)),
    ...to.attributes,
    ...from.attributes,
    ...(rule.mark === undefined ? [] : [attribute(FRA.mark, u32(rule.mark))]),
    ...(rule.users ? [attribute(FRA_UID_RANGE, u32(rule.users.first, rule.users.last))] : []),
    ...(rule.local
      ? [attribute(FRA.input, Buffer.from('lo\0')), attribute(FRA.ipProtocol, Buffer.of(PROTOCOLS[rule.local]))]
      : []),
    ...(rule.sourcePorts ? [attribute(FRA_PORTS.source, encodePorts(rule.sourcePorts))] : []),
    ...(rule.port ? [attribute(FRA_PORTS.destination, encodePorts({ first: rule.port, last: rule.port }))] : []),
    ...(rule.ignoreDefaultRoute ? [attribute(FRA.suppress, u32(0))] : []),
  ]);
}

function encodeRoute({ family, table, device, gateway, source }: DefaultRoute): Buffer {
  return Buffer.concat([
    Buffer.of(socketFamily(family), 0, 0, 0, 0, PROTOCOL, 0, UNICAST),
    u32(gateway && family === 4 ? ON_LINK : 0),
    attribute(RTA.table, u32(table)),
    attribute(RTA.device, u32(device)),
    ...selector(RTA.gateway, gateway).attributes,
    ...selector(RTA.source, source).attributes,
  ]);
}

function remove(type: number, entry: Buffer): void {
  tolerate(ALREADY_GONE, () => request("remove one of Plait's routes or rules", type, 0, entry));
}

function absentFrom(kept: readonly Buffer[], entries: readonly Buffer[]): Buffer[] {
  return entries.filter((entry) => !kept.some((other) => other.equals(entry)));
}

export class PolicyRouting {
  private rules: Buffer[] = [];
  private routes: Buffer[] = [];

  /** Makes these the entries. It also puts back any that another program has removed, as network managers do. */
  apply(rules: readonly RoutingRule[], routes: readonly DefaultRoute[]): void {
    const wanted = { rules: rules.map(encodeRule), routes: routes.map(encodeRoute) };
    for (const rule of absentFrom(wanted.rules, this.rules).reverse()) remove(RTM.deleteRule, rule);
    for (const route of absentFrom(wanted.routes, this.routes)) remove(RTM.deleteRoute, route);
    this.rules = wanted.rules;
    this.routes = wanted.routes;
    // Adding what is there already must make no event, or each event would lead to another.
    const add = (type: number, entry: Buffer, flags = EXCLUSIVE): unknown =>
      tolerate(['EEXIST'], () => request('add a route or rule for capture', type, CREATE | flags, entry));
    for (const route of this.routes) add(RTM.newRoute, route);
    // The kernel puts a new rule last among those of its priority, so the ones that must follow it are moved behind it.
    const disturbed = new Set<string>();
    rules.forEach(({ family, priority }, at) => {
      const place = `${family} ${priority}`;
      const rule = wanted.rules[at]!;
      if (add(RTM.newRule, rule)) disturbed.add(place);
      else if (disturbed.has(place) && add(RTM.newRule, rule, 0)) remove(RTM.deleteRule, rule);
    });
  }
}

/** Whether an `unreachable` rule names this address. The kernel's answer for one is the same as for no route at all. */
export function isRuledUnreachable(address: string): boolean {
  return dump(RTM.getRule, ROUTE_HEADER).some((rule) => {
    if (rule[0] !== socketFamily(familyOf(address)) || rule[7] !== UNREACHABLE) return false;
    const to = new Attributes(rule, ROUTE_HEADER).bytes(FRA.to);
    return !to || ipaddr.parse(address).match(ipaddr.fromByteArray([...to]), rule[1]);
  });
}

function taggedEntries(): { type: number; entry: Buffer }[] {
  const isOurs = (rule: Buffer): boolean => new Attributes(rule, ROUTE_HEADER).bytes(FRA.protocol)?.[0] === PROTOCOL;
  const rules = dump(RTM.getRule, ROUTE_HEADER).filter(isOurs);
  const routes = dump(RTM.getRoute, ROUTE_HEADER).filter((route) => route[5] === PROTOCOL);
  return [
    ...rules.map((entry) => ({ type: RTM.deleteRule, entry })),
    ...routes.map((entry) => ({ type: RTM.deleteRoute, entry })),
  ];
}

export function hasLeftovers(): boolean {
  return taggedEntries().length > 0;
}

export function removeLeftovers(): void {
  for (const { type, entry } of taggedEntries()) remove(type, entry);
}
