// What a running converter shows of itself, to `plait status` and to Prometheus.
import type { ManagementServer } from '../management/api.ts';
import { type Endpoint, formatEndpoint } from '../packet/address.ts';
import type { Stack } from '../stack/api.ts';
import { describeCounter } from '../stack/counters.ts';
import type { TunLink } from '../transport/tun.ts';
import type { UdpServer } from '../transport/udp/api.ts';
import { type ConverterConnection, type ConverterStatus, MAX_LISTED_CONNECTIONS } from './api.ts';
import { RELAY_COUNTERS, type RelayCounter } from './counters.ts';
import type { Client } from './dialer.ts';
import type { Incoming } from './incoming/incoming.ts';
import type { MetricsSource, Reading } from './metrics.ts';
import type { DeviceNames } from './name-service.ts';
import { NAT_COUNTERS } from './nat/counters.ts';
import type { DatagramRelay } from './nat/datagram-relay.ts';
import type { Relay, Session } from './relay.ts';
import type { UnservedClients } from './unserved.ts';

export interface ReportParts {
  readonly listen: readonly Endpoint[];
  readonly stack: Stack;
  readonly relay: Relay;
  readonly datagrams: DatagramRelay;
  readonly link: TunLink | undefined;
  readonly udp: UdpServer | undefined;
  readonly names: DeviceNames;
  readonly management: ManagementServer | undefined;
  readonly incoming: Incoming | undefined;
  readonly unserved: UnservedClients;
  readonly nameOf: (client: Client) => string;
}

export class Report implements MetricsSource {
  private readonly parts: ReportParts;
  private readonly started: number;

  constructor(parts: ReportParts) {
    this.parts = parts;
    this.started = parts.stack.now();
  }

  healthy(): boolean {
    return !this.parts.relay.draining;
  }

  status(): ConverterStatus {
    const { listen, stack, relay, management, incoming, nameOf } = this.parts;
    const usage = management?.usage();
    return {
      role: 'converter',
      state: relay.draining ? 'draining' : 'serving',
      uptimeSeconds: Math.floor((stack.now() - this.started) / 1000),
      listen: listen.map(formatEndpoint),
      clients: relay.quotas.clients,
      openConnections: relay.quotas.total.connections,
      pendingRequests: relay.quotas.total.pending,
      udpMappings: this.parts.datagrams.usage().mappings,
      devices: usage && { enrolled: usage.devices, connected: usage.connected },
      unserved: this.parts.unserved.recent(),
      mappings: (incoming?.mappings.active ?? []).map(({ holder, port, external }) => ({
        client: nameOf(holder.client),
        port,
        external: formatEndpoint(external),
      })),
      connections: [...relay.sessions].slice(0, MAX_LISTED_CONNECTIONS).map((session) => this.connection(session)),
      counters: Object.fromEntries(this.counters().map(({ name, value }) => [name, value])),
    };
  }

  gauges(): Reading[] {
    const { stack, relay, management, incoming } = this.parts;
    const usage = stack.usage();
    const devices = management?.usage();
    const datagrams = this.parts.datagrams.usage();
    const gauge = (name: string, value: number | undefined, help: string): Reading[] =>
      value === undefined ? [] : [{ name, value, help }];
    return [
      gauge('draining', Number(relay.draining), '1 while new requests are refused.'),
      gauge('clients', relay.quotas.clients, 'Clients with a connection.'),
      gauge('openConnections', relay.quotas.total.connections, 'Connections being relayed or dialled.'),
      gauge('pendingRequests', relay.quotas.total.pending, 'Requests that wait for their server.'),
      gauge('mappings', incoming?.mappings.active.length, 'Ports that clients have mapped.'),
      gauge('openDatagramSessions', datagrams.sessions, 'Agents whose UDP is being carried.'),
      gauge('openUdpMappings', datagrams.mappings, "Applications' UDP sockets that have a public port here."),
      gauge('devicesEnrolled', devices?.devices, 'Devices that are enrolled.'),
      gauge('devicesConnected', devices?.connected, 'Devices with a management connection to this node.'),
      gauge('stack.connections', usage.connections, 'Connections in the stack, toward clients and servers.'),
      gauge('stack.subflows', usage.subflows, 'Subflows in the stack.'),
      gauge('stack.bufferBytes', usage.bufferBytes, "Bytes in connections' buffers."),
    ].flat();
  }

  counters(): Reading[] {
    const { stack, relay, link, udp, names, management } = this.parts;
    const tun = link && { bytesIn: link.bytesIn, bytesOut: link.bytesOut, dropped: link.dropped };
    return [
      ...readings('', relay.counters, (name) => RELAY_COUNTERS[name as RelayCounter]),
      ...readings('', this.parts.datagrams.counters, (name) => NAT_COUNTERS[name as keyof typeof NAT_COUNTERS]),
      ...readings('stack.', stack.counters, (name) => describeCounter(name) ?? name),
      ...readings('tun.', tun, (name) => `The TUN device's count of ${name}.`),
      ...readings('udp.', udp?.counters, (name) => `The UDP transport's count of ${name}.`),
      ...readings('names.', names.counters, (name) => `The count of ${name} for devices that require encryption.`),
      ...readings('management.', management?.counters, (name) => `The management server's count of ${name}.`),
    ];
  }

  private connection({ client, direction, peer, stream }: Session): ConverterConnection {
    return {
      client: this.parts.nameOf(client),
      direction,
      destination: formatEndpoint(peer),
      protocol: stream.protocol,
      subflows: stream.subflows().map(({ remote, state, rttMs, bytesIn, bytesOut }) => ({
        remote: formatEndpoint(remote),
        state,
        rttMs,
        bytesIn,
        bytesOut,
      })),
    };
  }
}

function readings(
  prefix: string,
  counters: Readonly<Record<string, number>> | undefined,
  help: (name: string) => string,
): Reading[] {
  return Object.entries(counters ?? {}).map(([name, value]) => ({ name: prefix + name, value, help: help(name) }));
}
