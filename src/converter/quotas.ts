// How much one client, and all together, may ask of the converter (RFC 8803 section 9.3).
import type { Limits } from '../config/converter-limits.ts';
import { TokenBucket } from '../stack/token-bucket.ts';
import type { Client } from './dialer.ts';
import { RateLimiter } from './rate-limiter.ts';

const ERRORS_PER_SECOND_PER_CLIENT = 100;
/** For each class of recipient but `proven`. An error holds a connection for a while, and may go to a spoofed address. */
const SHARED_ERRORS_PER_SECOND = 200;
/**
 * Anyone may call a mapped port, so callers have limits of their own: this share of the clients'. An agent fetches each
 * with a request and a connection of its own, which leaves it the rest.
 */
const CALLERS_SHARE = 1 / 4;
/** Whatever the limits, callers leave an agent more than half of its source ports and most of its processor. */
const MAX_CALLERS_PER_CLIENT = 2048;
const MAX_CALLS_PER_SECOND_PER_CLIENT = 250;

/** One connection's share of the limits. Both methods may be called more than once. */
export class Lease {
  private state: 'pending' | 'settled' | 'released' = 'pending';

  constructor(private readonly usages: readonly Usage[]) {
    this.add('connections', 1);
    this.add('pending', 1);
  }

  /** The server has answered. */
  settle(): void {
    if (this.state !== 'pending') return;
    this.state = 'settled';
    this.add('pending', -1);
  }

  release(): void {
    this.settle();
    if (this.state === 'released') return;
    this.state = 'released';
    this.add('connections', -1);
    for (const usage of this.usages) if (usage.connections === 0) usage.onUnused?.();
  }

  private add(what: 'connections' | 'pending', count: number): void {
    for (const usage of this.usages) usage[what] += count;
  }
}

/** Whom an error goes to. `listed` and `stranger` have finished no handshake, so their addresses may be spoofed. */
export type Recipient = 'proven' | 'listed' | 'stranger' | 'provenStranger';

interface Usage {
  connections: number;
  pending: number;
  readonly onUnused?: () => void;
}

export class Quotas {
  private readonly all: Usage = { connections: 0, pending: 0 };
  private readonly byClient = new Map<string, Usage>();
  private readonly callers: Usage = { connections: 0, pending: 0 };
  private readonly callersByClient = new Map<string, Usage>();
  private readonly calls = new RateLimiter();
  private readonly requests = new RateLimiter();
  private readonly errors = new RateLimiter();
  /** Apart, so that a flood from strangers does not silence the errors of listed clients. */
  private readonly sharedErrors = {
    listed: new TokenBucket(),
    stranger: new TokenBucket(),
    provenStranger: new TokenBucket(),
  };

  constructor(
    private limits: Limits,
    private readonly now: () => number,
  ) {}

  get total(): Readonly<Usage> {
    return this.all;
  }

  get clients(): number {
    return this.byClient.size;
  }

  /** Leases that are held already stay good. */
  configure(limits: Limits): void {
    this.limits = limits;
  }

  allowsRequest(client: Client): boolean {
    return this.requests.take(client.key, this.now(), this.limits.requestsPerSecondPerClient);
  }

  allowsError(client: Client, recipient: Recipient): boolean {
    const now = this.now();
    // The shared bucket comes first, so that a flood from spoofed addresses makes no entries.
    if (recipient !== 'proven' && !this.sharedErrors[recipient].take(now, SHARED_ERRORS_PER_SECOND)) return false;
    return this.errors.take(client.key, now, ERRORS_PER_SECOND_PER_CLIENT);
  }

  /** A lease, or the name of the limit that is in the way. Spoofed requests cannot crowd out `proven` ones. */
  acquire(client: Client, proven: boolean): Lease | keyof Limits {
    const { limits, all: total } = this;
    const { key } = client;
    const own = usageIn(this.byClient, key);
    if (own.pending >= limits.pendingPerClient) return 'pendingPerClient';
    if (own.connections >= limits.connectionsPerClient) return 'connectionsPerClient';
    if (!proven && total.pending - this.callers.pending >= limits.pending) return 'pending';
    if (total.connections >= limits.connections) return 'connections';

    this.byClient.set(key, own);
    return new Lease([own, total]);
  }

  /** The same for a remote host that calls a port which this client has mapped. */
  acquireForCaller({ key }: Client): Lease | undefined {
    const { limits, all: total, callers } = this;
    const share = (limit: number, most = Infinity): number => Math.min(most, Math.ceil(limit * CALLERS_SHARE));
    const own = usageIn(this.callersByClient, key);
    const allowed =
      own.pending < share(limits.pendingPerClient) &&
      own.connections < share(limits.connectionsPerClient, MAX_CALLERS_PER_CLIENT) &&
      callers.connections < share(limits.connections) &&
      total.connections < limits.connections &&
      this.calls.take(key, this.now(), share(limits.requestsPerSecondPerClient, MAX_CALLS_PER_SECOND_PER_CLIENT));
    if (!allowed) return undefined;

    this.callersByClient.set(key, own);
    return new Lease([own, callers, total]);
  }
}

function usageIn(table: Map<string, Usage>, key: string): Usage {
  return table.get(key) ?? { connections: 0, pending: 0, onUnused: () => table.delete(key) };
}
