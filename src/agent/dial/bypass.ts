// Servers that speak MPTCP, and so need no converter (RFC 8803 section 5.1).
import { LRUCache } from 'lru-cache';
import type { PathObserver, Stream } from '../../mptcp/stream.ts';
import { type Endpoint, formatEndpoint } from '../../packet/address.ts';
import { type Context, count } from '../context.ts';
import { ifAlive } from '../converters/middlebox-observer.ts';

const MAX_SERVERS = 4_096;
const KNOWN_MS = 3_600_000;
/** How long a server goes through the converter after the direct path has disappointed. */
const AVOIDED_MS = 600_000;
/** By now a connection that carries data has had time to gain a second subflow. */
const JOIN_DEADLINE_MS = 1_200;

interface Entry {
  /** Undefined while the server is avoided. */
  readonly version: 0 | 1 | undefined;
  readonly until: number;
}

export interface BypassWatch {
  readonly observer: PathObserver;
  /** `expectsJoin` says whether a second link could reach the server now. */
  onOpen(stream: Stream, expectsJoin: () => boolean): void;
}

export class BypassCache {
  private readonly servers = new LRUCache<string, Entry>({ max: MAX_SERVERS });

  constructor(private readonly context: Context) {}

  /** The MPTCP version to dial the server with, if it should be dialled directly. */
  versionOf(server: Endpoint): 0 | 1 | undefined {
    return this.servers.size === 0 ? undefined : this.entry(server)?.version;
  }

  /** From the options of the server's SYN+ACK, as a converter reported them. */
  learn(server: Endpoint, version: 0 | 1 | undefined): void {
    if (version === undefined || this.entry(server)) return;
    this.servers.set(formatEndpoint(server), { version, until: this.context.stack.now() + KNOWN_MS });
  }

  avoid(server: Endpoint): void {
    if (this.versionOf(server) !== undefined) count(this.context, 'bypassAbandoned');
    this.servers.set(formatEndpoint(server), { version: undefined, until: this.context.stack.now() + AVOIDED_MS });
  }

  /** Follows one direct connection, to see whether it really is bonded. */
  watch(server: Endpoint): BypassWatch {
    const { stack } = this.context;
    let joined = false;
    let judge: (() => void) | undefined;
    return {
      observer: {
        onInterference: (cause) => (cause === 'mtuBlackHole' ? undefined : this.avoid(server)),
        onJoin(_path, succeeded) {
          joined ||= succeeded;
          if (!joined) judge?.();
        },
      },
      onOpen: (stream, expectsJoin) => {
        judge = () =>
          ifAlive(stack, stream, () => {
            if (!joined && expectsJoin()) this.avoid(server);
          });
        stack.schedule(JOIN_DEADLINE_MS, judge);
      },
    };
  }

  private entry(server: Endpoint): Entry | undefined {
    const entry = this.servers.get(formatEndpoint(server));
    return entry && entry.until > this.context.stack.now() ? entry : undefined;
  }
}
