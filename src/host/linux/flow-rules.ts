// The kernel's copy of the stack's table of flows, so that steering takes no packet of anyone else's. A flow's SYN adds
// it. When the stack has done with it, it sends a segment with no flags, which removes it and goes no further.
import type { Family } from '../../packet/address.ts';
import type { LocalPorts } from '../../tcp/link.ts';
import { chain, deviceChain, FAMILIES, icmpErrorsFor, intoTun, ip, ofFamily, portMatches, span } from './rules.ts';
import type { DeviceId } from './tun-device.ts';

/** Of each family, on one TUN device. */
const MAX_FLOWS = 1_048_576;
const MAX_ENDED = 262_144;
/** As long as TIME-WAIT. What was still on its way is the stack's to answer. */
const ENDED_SECONDS = 60;
const MPTCP_SUBTYPE = 'tcp option @30,16,4';
const MP = { capable: 0, join: 1 };

export interface FlowSteering {
  readonly tun: DeviceId;
  readonly ports: LocalPorts;
  /** The addresses or networks that flows may be from. */
  readonly sources: readonly string[];
  /** Whether a set can be keyed by what an ICMP error quotes. If not, all errors about the ports are taken. */
  readonly byQuotes: boolean;
}

/** How a flow is named in a packet that leaves, in one that arrives, and raw in one that leaves and in its quote. */
function keys(family: Family): Record<'out' | 'in' | 'raw' | 'quoted', string> {
  const [at, bits, header] = family === 4 ? [96, 32, 160] : [64, 128, 320];
  const raw = (base: string, offset: number): string =>
    `@${base},${offset},${bits} . @${base},${offset + bits},${bits}`;
  return {
    out: `${ip(family)} saddr . tcp sport . ${ip(family)} daddr . tcp dport`,
    in: `${ip(family)} daddr . tcp dport . ${ip(family)} saddr . tcp sport`,
    raw: `${raw('nh', at)} . @th,0,32`,
    quoted: `${raw('th', 64 + at)} . @th,${64 + header},32`,
  };
}

function dynamicSet(name: string, key: string, size: number, timeout = ''): string {
  // Removed entries are freed only by the collector, which some kernels run only for a set with timeouts.
  return `set ${name} { typeof ${key}; flags dynamic, timeout; ${timeout} gc-interval 10s; size ${size}; }`;
}

/** The sets that hold a family's open flows, each with its key in a packet that leaves. */
function records(family: Family, byQuotes: boolean): [name: string, key: string][] {
  const { out, raw } = keys(family);
  return [[`flows${family}`, out], ...(byQuotes ? [[`quotes${family}`, raw] as [string, string]] : [])];
}

function recordingRules(family: Family, byQuotes: boolean): string[] {
  const only = `meta protocol ${ip(family)}`;
  const joinable = `@joinable${family} { ${ip(family)} saddr . tcp sport }`;
  const all = (verb: string): string =>
    records(family, byQuotes)
      .map(([name, key]) => `${verb} @${name} { ${key} }`)
      .join(' ');
  return [
    `${only} tcp flags & (syn | ack) == syn ${all('add')}`,
    `${only} tcp flags & (syn | ack) == syn ${MPTCP_SUBTYPE} ${MP.capable} add ${joinable}`,
    `${only} tcp flags & (syn | ack) == syn | ack ${MPTCP_SUBTYPE} ${MP.join} ${all('add')}`,
    `${only} tcp flags == 0 ${all('delete')} delete ${joinable} update @ended${family} { ${keys(family).out} }`,
  ];
}

function claimingRules(family: Family, tun: DeviceId): string[] {
  const key = keys(family).in;
  const take = intoTun(family, tun);
  return [
    `${key} @flows${family} ${take}`,
    // A peer may join a connection at the address and port that it came from (RFC 8684 section 3.1).
    `tcp flags & (syn | ack) == syn ${MPTCP_SUBTYPE} ${MP.join} ${ip(family)} daddr . tcp dport @joinable${family} ${take}`,
    // Any other handshake is of someone who has taken the port since.
    `tcp flags & syn == syn delete @ended${family} { ${key} }`,
    `${key} @ended${family} ${take}`,
  ];
}

function divertingRules(family: Family, { tun, ports, sources, byQuotes }: FlowSteering): string[] {
  const { spare } = ports;
  const errors = [
    icmpErrorsFor(family, span(ports)),
    ...(spare ? [icmpErrorsFor(family, span(spare), span(spare.remote))] : []),
  ];
  const quoted = byQuotes ? `${keys(family).quoted} @quotes${family}` : '';
  const rules = [
    ...portMatches(ports, 'in').map((match) => `${match} goto claim${family}`),
    ...errors.map((match) => `${match} ${quoted} ${intoTun(family, tun)}`),
  ];
  // One rule a network: a set would refuse networks that overlap.
  return ofFamily(sources, family).flatMap((network) => rules.map((rule) => `${ip(family)} daddr ${network} ${rule}`));
}

/** The sets and chains for one TUN device's table. `jump divert` sends its flows' packets into the device. */
export function flowRules(steering: FlowSteering): string[] {
  const { tun, ports, byQuotes } = steering;
  const watching = portMatches(ports, 'out').map((match) => `tcp flags & (syn | ack) != ack ${match} jump record`);
  return [
    ...FAMILIES.flatMap((family) => [
      ...records(family, byQuotes).map(([name, key]) => dynamicSet(name, key, MAX_FLOWS)),
      dynamicSet(`joinable${family}`, `${ip(family)} saddr . tcp sport`, MAX_FLOWS),
      dynamicSet(`ended${family}`, keys(family).out, MAX_ENDED, `timeout ${ENDED_SECONDS}s;`),
      chain(`claim${family}`, undefined, claimingRules(family, tun)),
    ]),
    chain(
      'record',
      undefined,
      FAMILIES.flatMap((family) => recordingRules(family, byQuotes)),
    ),
    chain(
      'divert',
      undefined,
      FAMILIES.flatMap((family) => divertingRules(family, steering)),
    ),
    // Ahead of the chains that take a hairpin's packets straight back in.
    deviceChain('watch', 'ingress', tun, -20, [...watching, 'tcp flags == 0 drop']),
  ];
}
