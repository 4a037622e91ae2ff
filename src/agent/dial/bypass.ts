// Goes straight to servers that speak MPTCP (RFC 8803 section 5.1), once they have shown that they bond.
import type { MultipathOffer } from '../../convert/tcp-options.ts';
import type { PathObserver, Stream } from '../../mptcp/stream.ts';
import { type Endpoint, formatEndpoint } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { Context } from '../context.ts';
import { ifAlive } from '../converters/middlebox-observer.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Attempt, race, within } from '../race.ts';
import { BypassCache, type Candidate } from './bypass-cache.ts';
import type { Direct } from './direct.ts';
import { failedWith } from './failures.ts';
import { discard, type Outbound } from './outbound.ts';

/** How long a server that has bonded before has to answer, before the converter is tried too. */
const TRUSTED_STAGGER_MS = 700;
/** How long an application waits for a server to show that it bonds. The test itself goes on. */
const TEST_STAGGER_MS = 250;
const TEST_LIMIT_MS = 4_000;
/** By now a connection that carries data has had time to gain a second subflow. */
const JOIN_DEADLINE_MS = 1_200;
const MAX_TESTS = 64;

type Converted = (signal: AbortSignal, reason: string) => Promise<Outbound>;

export class Bypass {
  private readonly servers: BypassCache;
  private readonly underTest = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly direct: Direct,
  ) {
    this.servers = new BypassCache(context);
  }

  learn(server: Endpoint, offer: MultipathOffer | undefined): void {
    this.servers.learn(server, offer);
  }

  /** Races the direct path against `converted`. Undefined if the server is one for the converter alone. */
  dial(remote: Endpoint, signal: AbortSignal, converted: Converted): Promise<Outbound> | undefined {
    const candidate = this.servers.candidate(remote);
    if (!candidate) return undefined;
    const links = this.healthy();
    if (links.length === 0 || !links.every((link) => link.pathTo(remote.address, link.native))) return undefined;

    if (links.every((link) => candidate.bondedOn.some((path) => link.owns(path)))) {
      const straight: Attempt<Outbound> = (limited) => this.dialTrusted(remote, candidate, limited);
      return this.race(straight, TRUSTED_STAGGER_MS, signal, async (limited) => {
        const outbound = await converted(limited, 'The direct path to this MPTCP server did not work.');
        this.servers.avoid(remote);
        return outbound;
      });
    }
    const { underTest } = this;
    if (links.length < 2 || underTest.has(formatEndpoint(remote)) || underTest.size >= MAX_TESTS) return undefined;
    const test: Attempt<Outbound> = () => this.test(remote, candidate, links);
    return this.race(test, candidate.deniesJoin ? 0 : TEST_STAGGER_MS, signal, (limited) =>
      converted(limited, 'The server speaks MPTCP, but has not shown that it bonds.'),
    );
  }

  /** The converter's failure ends the race, because the caller knows what to try after that. */
  private race(
    straight: Attempt<Outbound>,
    staggerMs: number,
    signal: AbortSignal,
    converted: Attempt<Outbound>,
  ): Promise<Outbound> {
    let converterFailed = false;
    const second: Attempt<Outbound> = (limited) =>
      converted(limited).catch((error: unknown) => {
        converterFailed = true;
        throw error;
      });
    return race([straight, second], {
      clock: this.context.stack,
      signal,
      staggerMs,
      discard: ({ carrier }) => discard(carrier),
      isFinal: (error) => converterFailed || failedWith(error, 'blocked'),
    });
  }

  private healthy(): Uplink[] {
    return this.links.usable.filter((link) => link.healthy);
  }

  /** Gives a connection only once every link has joined it, since a transfer cannot change its route later. */
  private async test(remote: Endpoint, candidate: Candidate, links: readonly Uplink[]): Promise<Outbound> {
    const key = formatEndpoint(remote);
    this.underTest.add(key);
    try {
      const stream = await within(this.context.stack, TEST_LIMIT_MS, (signal) =>
        this.dialUntilBonded(remote, candidate, links, signal),
      );
      const paths = links.flatMap((link) => link.native);
      this.servers.trust(remote, paths);
      return bypassing(stream, remote);
    } catch (error) {
      // A link that has failed meanwhile says nothing of the server.
      if (links.every((link) => link.works)) this.servers.avoid(remote);
      throw error;
    } finally {
      this.underTest.delete(key);
    }
  }

  private async dialUntilBonded(
    remote: Endpoint,
    candidate: Candidate,
    links: readonly Uplink[],
    signal: AbortSignal,
  ): Promise<Stream> {
    let onNews: ((good: boolean) => void) | undefined;
    const stream = await this.open(remote, candidate, signal, (_path, joined) => onNews?.(joined));
    const onAbort = (): void => onNews?.(false);
    signal.addEventListener('abort', onAbort);
    const bonded = await new Promise<boolean>((resolve) => {
      onNews = (good) => {
        const joined = stream.subflows().filter(({ state }) => state !== 'connecting');
        if (!good || links.every(({ name }) => joined.some(({ link }) => link.name === name))) resolve(good);
      };
      stream.handlers = { onClose: onAbort };
      // No join may leave before a DSS option has come (RFC 8684 section 3.1), and the answer to this has one.
      stream.keepAlive();
    });
    signal.removeEventListener('abort', onAbort);
    stream.handlers = {};
    if (bonded) return stream;
    stream.abort();
    throw new DialError('general', 'The server took no subflow from another link.');
  }

  /** Keeps an eye on the connection, in case the server has stopped bonding. */
  private async dialTrusted(remote: Endpoint, candidate: Candidate, signal: AbortSignal): Promise<Outbound> {
    const { stack } = this.context;
    let joined = false;
    const judge = (): void =>
      ifAlive(stack, stream, () => {
        if (!joined && this.healthy().length > 1) this.servers.avoid(remote);
      });
    const stream: Stream = await this.open(remote, candidate, signal, (_path, succeeded) => {
      joined ||= succeeded;
      if (!joined) stack.schedule(0, judge);
    });
    stack.schedule(JOIN_DEADLINE_MS, judge);
    return bypassing(stream, remote);
  }

  private async open(
    remote: Endpoint,
    { version }: Candidate,
    signal: AbortSignal,
    onJoin: PathObserver['onJoin'],
  ): Promise<Stream> {
    const observer: PathObserver = {
      onInterference: (cause) => (cause === 'mtuBlackHole' ? undefined : this.servers.avoid(remote)),
      onJoin,
    };
    const multipath = { multipath: version, observer };
    const carrier = await this.direct.dial(remote, { signal, multipath, stackOnly: true });
    if ('stream' in carrier && carrier.stream.protocol !== 'tcp') return carrier.stream;
    discard(carrier);
    throw new DialError('general', 'The direct path fell back to plain TCP.');
  }
}

function bypassing(stream: Stream, remote: Endpoint): Outbound {
  return { carrier: { stream }, remote, route: 'bypass', reason: 'The server speaks MPTCP, so it needs no converter.' };
}
