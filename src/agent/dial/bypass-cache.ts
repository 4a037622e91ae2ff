// What is known of the servers that offer MPTCP.
import { LRUCache } from 'lru-cache';
import type { MultipathOffer } from '../../convert/tcp-options.ts';
import { type Endpoint, formatEndpoint } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import { type Context, count } from '../context.ts';

const MAX_SERVERS = 4_096;
const KNOWN_MS = 3_600_000;
/** How long a server goes through the converter after the direct path has disappointed. */
const AVOIDED_MS = 600_000;

export interface Candidate extends MultipathOffer {
  /** The paths of the last connection that it bonded. Another network may block joins, and gives new paths. */
  readonly bondedOn: readonly Path[];
}

interface Entry {
  /** Undefined while the server is avoided. */
  readonly candidate: Candidate | undefined;
  readonly until: number;
}

export class BypassCache {
  private readonly servers = new LRUCache<string, Entry>({ max: MAX_SERVERS });

  constructor(private readonly context: Context) {}

  /** Defined if the server offers MPTCP, and nothing is known against it. */
  candidate(server: Endpoint): Candidate | undefined {
    return this.servers.size === 0 ? undefined : this.entry(server)?.candidate;
  }

  /** From the options of the server's SYN+ACK, as a converter reported them. */
  learn(server: Endpoint, offer: MultipathOffer | undefined): void {
    if (!offer || this.entry(server)) return;
    const candidate = { ...offer, bondedOn: [] };
    this.servers.set(formatEndpoint(server), { candidate, until: this.context.stack.now() + KNOWN_MS });
  }

  trust(server: Endpoint, bondedOn: readonly Path[]): void {
    const { candidate, until = 0 } = this.entry(server) ?? {};
    if (candidate) this.servers.set(formatEndpoint(server), { candidate: { ...candidate, bondedOn }, until });
  }

  avoid(server: Endpoint): void {
    if (this.candidate(server)) count(this.context, 'bypassAbandoned');
    this.servers.set(formatEndpoint(server), { candidate: undefined, until: this.context.stack.now() + AVOIDED_MS });
  }

  private entry(server: Endpoint): Entry | undefined {
    const entry = this.servers.get(formatEndpoint(server));
    return entry && entry.until > this.context.stack.now() ? entry : undefined;
  }
}
