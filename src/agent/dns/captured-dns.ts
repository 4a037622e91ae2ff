// Follows the look-ups of applications that know no proxy. While their link works it only listens, to learn which name
// stands behind an address. When the link is at fault, it answers them.
import { LRUCache } from 'lru-cache';
import { type Endpoint, formatEndpoint } from '../../packet/address.ts';
import type { UdpDatagram } from '../../packet/udp.ts';
import { type Context, count } from '../context.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { CANCELLED, within } from '../race.ts';
import {
  answers,
  DNS_PORT,
  makeFailure,
  type Query,
  readQuery,
  readReply,
  type Reply,
} from '../../host/dns/message.ts';
import type { NameServers } from './name-servers.ts';

/** Beyond this the oldest is forgotten, and is left to its application. */
const MAX_PENDING = 2_048;
const MAX_ADDRESSES = 16_384;
const QUERY_TIMEOUT_MS = 10_000;
/** What one packet on the capture device holds, with room to spare. */
const MAX_REPLY_BYTES = 8_192;

interface Pending {
  readonly query: Query;
  readonly controller: AbortController;
}

export class CapturedDns {
  /** The interfaces whose queries the kernel hands over and does not send. */
  withheld: readonly string[] = [];
  private readonly names = new LRUCache<string, string>({ max: MAX_ADDRESSES });
  private readonly pending = new LRUCache<string, Pending>({
    max: MAX_PENDING,
    dispose: ({ controller }) => controller.abort(CANCELLED),
  });

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly servers: NameServers,
  ) {}

  /** The name that last led an application to this address. Applications keep addresses long past their time to live. */
  nameOf(address: string): string | undefined {
    return this.names.get(address) ?? this.context.network.names.hosts().nameOf(address);
  }

  /** False if the datagram is no DNS. */
  receive({ source, destination, payload }: UdpDatagram, send: (datagram: UdpDatagram) => void): boolean {
    if (source.port !== DNS_PORT && destination.port !== DNS_PORT) return false;
    const bytes = Buffer.from(payload);
    const query = destination.port === DNS_PORT ? readQuery(bytes) : undefined;
    const reply = query ? undefined : readReply(bytes);
    if (query) this.onQuery(query, source, destination, send);
    else if (reply) this.onReply(reply, keyOf(destination, source, reply));
    else count(this.context, 'dnsUnreadable');
    return true;
  }

  close(): void {
    this.pending.clear();
  }

  private onQuery(query: Query, client: Endpoint, server: Endpoint, send: (datagram: UdpDatagram) => void): void {
    const key = keyOf(client, server, query);
    if (this.pending.has(key)) return;
    const pending = { query, controller: new AbortController() };
    this.pending.set(key, pending);
    const link = this.linkOf(client, server);
    if (!link) return;
    const withheld = this.withheld.includes(link.name);
    const standIn = (signal: AbortSignal): Promise<Reply> =>
      this.servers.standIn(query, server.address, link, withheld, signal);
    const answer = (payload: Buffer): void => send({ source: server, destination: client, payload });
    void within(this.context.stack, QUERY_TIMEOUT_MS, standIn, pending.controller.signal).then(
      (reply) => {
        count(this.context, 'dnsAnswered');
        this.onReply(reply, key);
        answer(reply.bytes.length > MAX_REPLY_BYTES ? makeFailure(query) : reply.bytes);
      },
      () => {
        if (pending.controller.signal.aborted) return;
        this.pending.delete(key);
        if (withheld) answer(makeFailure(query));
      },
    );
  }

  /** Only the reply to a query that was seen counts, so that a stranger's packet cannot name an address. */
  private onReply(reply: Reply, key: string): void {
    const query = this.pending.peek(key)?.query;
    if (!query || !answers(reply, query)) return;
    this.pending.delete(key);
    for (const address of reply.addresses) this.names.set(address, query.name);
  }

  /** Undefined for a query that stays on this machine, or goes into a VPN. */
  private linkOf(client: Endpoint, server: Endpoint): Uplink | undefined {
    const route = this.context.network.host.routeTo(server.address);
    if (route.kind === 'local' || (route.kind === 'device' && this.links.isVpn(route))) return undefined;
    return this.links.all.find(({ device }) => device?.addresses.some(({ address }) => address === client.address));
  }
}

function keyOf(client: Endpoint, server: Endpoint, { id, type }: Query): string {
  return `${formatEndpoint(client)} ${formatEndpoint(server)} ${id} ${type}`;
}
