// The open connections: each joins an application to its outbound leg.
import type { Socket } from 'node:net';
import type { ConnectionStatus, SubflowStatus } from '../../control/status.ts';
import { passKeepAlives } from '../../host/keep-alive.ts';
import { resetUnlessEnded } from '../../host/linger.ts';
import type { Stream, SubflowStats } from '../../mptcp/stream.ts';
import { formatEndpoint } from '../../packet/address.ts';
import type { ClientSocket } from '../../socks/api.ts';
import { bridge } from '../../streams/bridge.ts';
import { splice } from '../../stack/splice.ts';
import { type Context, count } from '../context.ts';
import { type Carrier, discard, type Outbound } from '../dial/outbound.ts';
import type { Router } from '../dial/router.ts';
import { joinSockets } from './join-sockets.ts';
import type { Links } from '../links/links.ts';
import type { Monitor } from '../links/monitor.ts';
import { resetSocket } from '../links/uplink.ts';

/** Each costs system calls, so a crowd of connections is gone through in turns. */
const FIREWALL_CHECKS = 64;
const ROUTE_COUNTERS = { converter: 'routedConverter', bypass: 'routedBypass', direct: 'routedDirect' } as const;

/** The application's end: a socket to the proxy or a local service, or a captured connection. */
export type Application = { readonly socket: ClientSocket } | { readonly stream: Stream };

export interface Connection {
  readonly id: number;
  readonly destination: string;
  readonly source: ConnectionStatus['source'];
  readonly openedAt: number;
  readonly application: Application;
  readonly outbound: Outbound;
  /** It went into a VPN from the start, so the system's routes are all that govern it. */
  readonly inVpn: boolean;
  readonly bytes: () => readonly [bytesIn: number, bytesOut: number];
}

export class Connections {
  readonly open = new Set<Connection>();
  /** Called after one has closed. */
  onClose: () => void = () => {};
  private lastId = 0;
  private unchecked: Connection[] = [];

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly router: Router,
    private readonly monitor: Monitor,
  ) {}

  /** Carries bytes both ways until both directions have ended, or either end fails. */
  join(application: Application, outbound: Outbound, source: Connection['source'], destination: string): void {
    const { carrier, converter } = outbound;
    const release = this.monitor.hold();
    let connection: Connection | undefined = undefined;
    let done = false;
    count(this.context, ROUTE_COUNTERS[outbound.route]);
    if (converter) converter.openConnections++;
    for (const end of [application, carrier]) if ('socket' in end) resetUnlessEnded(end.socket);
    const bytes = relay(carrier, application, () => {
      done = true;
      if (connection) this.open.delete(connection);
      if (converter) converter.openConnections--;
      if ('stream' in carrier && carrier.stream.failure?.kind === 'reset') converter?.credentials?.mayHaveRestarted();
      release();
      this.onClose();
    });
    if (done) return;
    connection = {
      id: ++this.lastId,
      openedAt: this.context.date(),
      destination,
      source,
      application,
      outbound,
      inVpn: 'socket' in carrier && !carrier.link && this.links.entersVpn(outbound.remote.address),
      bytes,
    };
    this.open.add(connection);
    // The routes may have changed while it was dialled.
    if (this.mustEnd(connection)) this.reset((one) => one === connection);
  }

  /** Resets those that would now go around a VPN. Failing at once lets their applications dial again, through it. */
  followRoutes(): void {
    this.reset((connection) => this.mustEnd(connection));
  }

  /** Resets those that would stay in clear. The rest move into encrypted tunnels, or are excepted. */
  endUnencrypted(): void {
    this.reset(({ outbound: { carrier, converter, remote } }) => {
      if (converter) return !converter.encrypts || !('stream' in carrier) || carrier.stream.protocol === 'tcp';
      return 'stream' in carrier || ['bonded', 'refuse'].includes(this.router.decide(remote).kind);
    });
  }

  /** Resets those that the firewall has come to forbid. It sees to ordinary sockets itself. */
  followFirewall(): void {
    if (this.unchecked.length === 0)
      this.unchecked = [...this.open].filter(
        ({ outbound, source }) => 'stream' in outbound.carrier && source !== 'incoming',
      );
    const ended = new Set(this.unchecked.splice(0, FIREWALL_CHECKS).filter((one) => this.isFirewalled(one)));
    if (ended.size > 0) this.reset((one) => ended.has(one));
  }

  reset(which: (connection: Connection) => boolean): void {
    for (const connection of this.open) {
      if (!which(connection)) continue;
      const { application, outbound } = connection;
      discard(outbound.carrier);
      if ('stream' in application) application.stream.abort();
      else resetSocket(application.socket);
    }
  }

  describe({ id, destination, source, openedAt, outbound, bytes }: Connection): ConnectionStatus {
    const { carrier, route, reason } = outbound;
    const [bytesIn, bytesOut] = bytes();
    const protocol = 'stream' in carrier ? carrier.stream.protocol : 'tcp';
    let subflows: SubflowStatus[] = [];
    if ('stream' in carrier) subflows = carrier.stream.subflows().map((stats) => this.describeSubflow(stats, protocol));
    else if (carrier.link) subflows = [describeSocket(carrier.socket, carrier.link.name)];
    // Agreed or not, `trustedPaths` does nothing until both ends have vouched for a subflow.
    const agreed = 'stream' in carrier ? carrier.stream.extensions : [];
    const extensions = agreed.filter((name) => name !== 'trustedPaths' || subflows.some(({ trusted }) => trusted));
    return { id, destination, route, reason, source, protocol, openedAt, bytesIn, bytesOut, extensions, subflows };
  }

  private mustEnd({ inVpn, outbound }: Connection): boolean {
    return !inVpn && this.router.mustEnd(outbound.remote);
  }

  /** A VPN's kill switch cuts off the converter, but lets the VPN's own client out: that client has to dial again. */
  private isFirewalled({ outbound: { remote, converter } }: Connection): boolean {
    const { usable, firewall, systemLink } = this.links;
    if (this.router.isForbidden(remote)) return true;
    if (!converter || !systemLink || !firewall.permits(systemLink, remote)) return false;
    return usable.length > 0 && usable.every((link) => firewall.refusesAll(link, converter.endpoints));
  }

  private describeSubflow(stats: SubflowStats, protocol: Stream['protocol']): SubflowStatus {
    const { link, state, window, retransmissions, gaps, bytesIn, bytesOut } = stats;
    const { udp = [], sealed = [] } = this.links.named(link.name) ?? {};
    const encrypted = sealed.some((path) => path.link === link);
    const tunnelled = encrypted || udp.some((path) => path.link === link);
    return {
      link: link.name,
      local: formatEndpoint(stats.local),
      remote: formatEndpoint(stats.remote),
      state,
      trusted: stats.trusted,
      encrypted,
      transport: tunnelled ? 'udp' : protocol === 'tcp' ? 'tcp' : 'tun',
      rttMs: Math.round(stats.rttMs * 10) / 10,
      window: Math.round(window),
      retransmissions,
      gaps,
      bytesIn,
      bytesOut,
    };
  }
}

/** `onDone` may be called before this returns. */
function relay(carrier: Carrier, application: Application, onDone: () => void): Connection['bytes'] {
  if ('stream' in carrier) {
    const relayed =
      'stream' in application
        ? splice(carrier.stream, application.stream, onDone)
        : bridge(carrier.stream, application.socket, onDone);
    return () => [relayed.forward, relayed.backward];
  }
  const { socket } = carrier;
  if ('stream' in application) {
    bridge(application.stream, socket, onDone);
    passKeepAlives(application.stream, socket);
  } else {
    joinSockets(application.socket, socket, onDone);
  }
  return () => [socket.bytesRead, socket.bytesWritten];
}

/** The kernel keeps an ordinary socket's round trip and window to itself. */
function describeSocket(socket: Socket, link: string): SubflowStatus {
  return {
    link,
    local: formatEndpoint({ address: socket.localAddress ?? '', port: socket.localPort ?? 0 }),
    remote: formatEndpoint({ address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 }),
    state: 'active',
    transport: 'tcp',
    rttMs: 0,
    window: 0,
    retransmissions: 0,
    bytesIn: socket.bytesRead,
    bytesOut: socket.bytesWritten,
  };
}
