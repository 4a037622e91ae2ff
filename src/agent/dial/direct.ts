// Connections straight to a server, raced across the links: on the stack to offer MPTCP, or by ordinary sockets.
import type { Socket } from 'node:net';
import type { ConnectOptions } from '../../mptcp/options.ts';
import type { Stream } from '../../mptcp/stream.ts';
import type { Endpoint } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { Path } from '../../tcp/link.ts';
import { connectionOptions, type Context } from '../context.ts';
import { failedWith, fromFailure, fromSystem } from './failures.ts';
import type { Links } from '../links/links.ts';
import { CANCELLED, race, within } from '../race.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Carrier, discard } from './outbound.ts';

const LINK_STAGGER_MS = 250;
const DIAL_LIMIT_MS = 30_000;
/** Long enough for the kernel to repeat a lost SYN. */
const RETEST_LIMIT_MS = 2_000;
const RETEST_EVERY_MS = 3_000;
const RETEST_METERED_EVERY_MS = 30_000;
/** How long a link uses only ordinary sockets, after one connected where the stack's SYN went unanswered. */
const SOCKETS_ONLY_MS = 30_000;

export interface DirectOptions {
  readonly signal: AbortSignal;
  /** Given, the stack dials where it can, with these. */
  readonly multipath?: Partial<ConnectOptions>;
  /** Tries nothing but the stack. */
  readonly stackOnly?: boolean;
}

interface Candidate {
  readonly link: Uplink;
  /** Undefined for an ordinary socket. */
  readonly path?: Path;
  failed?: boolean;
}

export class Direct {
  private readonly retestAt = new WeakMap<Uplink, number>();
  private readonly socketsOnlyUntil = new WeakMap<Uplink, number>();

  constructor(
    private readonly context: Context,
    private readonly links: Links,
  ) {}

  /** On the first of the usable links to get an answer. */
  async dial(remote: Endpoint, options: DirectOptions): Promise<Carrier> {
    const { stack } = this.context;
    const candidates = this.candidates(remote, options);
    if (candidates.length === 0) throw new DialError('networkUnreachable', 'No link that may be used leads there.');
    const attempts = candidates.map((candidate) => async (signal: AbortSignal) => {
      const { link, path } = candidate;
      try {
        const carrier = path
          ? { stream: await opened(this.connect(remote, path, options.multipath), signal) }
          : { socket: await this.socketOn(link, remote, signal), link };
        return { candidate, carrier };
      } catch (error) {
        candidate.failed = !signal.aborted;
        throw error;
      }
    });
    const rules = {
      clock: stack,
      staggerMs: LINK_STAGGER_MS,
      discard: ({ carrier }: { carrier: Carrier }) => discard(carrier),
      isFinal: (error: unknown) => failedWith(error, 'refused'),
    };
    const won = await within(stack, DIAL_LIMIT_MS, (signal) => race(attempts, { ...rules, signal }), options.signal);
    this.learn(candidates, won.candidate, remote);
    return won.carrier;
  }

  /** By the system's own routes, as without Plait. */
  async asSystemWould(remote: Endpoint, signal: AbortSignal): Promise<Carrier> {
    const dial = (limited: AbortSignal): Promise<Socket> => this.socket(remote, undefined, limited);
    return { socket: await within(this.context.stack, DIAL_LIMIT_MS, dial, signal), link: undefined };
  }

  /** By one link, whatever its health. */
  async on(link: Uplink, remote: Endpoint, signal: AbortSignal): Promise<Carrier> {
    const dial = (limited: AbortSignal): Promise<Socket> => this.socketOn(link, remote, limited);
    return { socket: await within(this.context.stack, DIAL_LIMIT_MS, dial, signal), link };
  }

  /** Its bytes are counted against the link. */
  async socketOn(link: Uplink, remote: Endpoint, signal: AbortSignal): Promise<Socket> {
    const address = link.dialled(remote.address) ?? remote.address;
    // Where the system would choose this link anyway, it also chooses the source address.
    const route = this.context.network.host.routeTo(address, remote.port);
    const name = this.links.linkOf(route) === link ? undefined : link.name;
    const socket = await this.socket({ address, port: remote.port }, name, signal);
    link.adopt(socket);
    return socket;
  }

  /** Starts a connection on the stack that uses every native path. */
  connect(remote: Endpoint, path: Path, options: Partial<ConnectOptions> | undefined): Stream {
    const paths = (): Path[] => (this.links.entersVpn(remote.address) ? [] : this.links.nativePaths());
    return this.context.stack.connect({ ...connectionOptions(this.context), ...options, path, remote, paths });
  }

  /** Tests stalled links against a server that an application is dialling anyway, so as to involve nobody else. */
  retestStalled(remote: Endpoint): void {
    const now = this.context.stack.now();
    for (const link of this.links.usable) {
      if (link.stalled && !link.portal && now >= (this.retestAt.get(link) ?? 0)) void this.retest(link, remote);
    }
  }

  private candidates({ address }: Endpoint, { multipath, stackOnly }: DirectOptions): Candidate[] {
    const now = this.context.stack.now();
    const links = this.links.usable.filter((link) => link.dialled(address) !== undefined);
    const candidates = links
      .sort((a, b) => Number(a.doubted) - Number(b.doubted))
      .map((link): Candidate => {
        const native = multipath && now >= (this.socketsOnlyUntil.get(link) ?? 0);
        return { link, path: native ? link.pathTo(address, link.native) : undefined };
      });
    if (stackOnly) return candidates.filter(({ path }) => path);
    return candidates[0]?.path ? [...candidates, { link: candidates[0].link }] : candidates;
  }

  private learn(candidates: readonly Candidate[], winner: Candidate, remote: Endpoint): void {
    this.heard(winner.link, remote);
    for (const { link, path, failed } of candidates.slice(0, candidates.indexOf(winner))) {
      if (link === winner.link) this.preferSockets(link);
      else if (!failed && link.healthy && !link.doubted) {
        this.links.setDoubted(link, true);
        void this.retest(link, remote).then((works) => {
          if (!works && link.doubted) this.links.setStalled(link, true);
          if (works && path) this.preferSockets(link);
        });
      }
    }
  }

  private preferSockets(link: Uplink): void {
    this.socketsOnlyUntil.set(link, this.context.stack.now() + SOCKETS_ONLY_MS);
  }

  private async retest(link: Uplink, remote: Endpoint): Promise<boolean> {
    const { stack } = this.context;
    if (link.dialled(remote.address) === undefined) return false;
    this.retestAt.set(link, stack.now() + (link.metered ? RETEST_METERED_EVERY_MS : RETEST_EVERY_MS));
    try {
      (await within(stack, RETEST_LIMIT_MS, (signal) => this.socketOn(link, remote, signal))).destroy();
    } catch {
      return false;
    }
    this.heard(link, remote);
    return true;
  }

  private heard(link: Uplink, { port }: Endpoint): void {
    // A captive portal answers for any web server, so that is no proof that the link reaches the Internet.
    if (port !== 80) this.links.noteDirectAnswer(link);
    if (port !== 80 || this.context.settings().converters.length === 0) this.links.setStalled(link, false);
    this.links.setDoubted(link, false);
  }

  private async socket(remote: Endpoint, interfaceName: string | undefined, signal: AbortSignal): Promise<Socket> {
    try {
      const socket = await this.context.network.host.connectTcp(remote, { interfaceName, signal });
      // Until its relay takes over, an error only closes it.
      return socket.on('error', () => {});
    } catch (error) {
      throw fromSystem(error);
    }
  }
}

function opened(stream: Stream, signal: AbortSignal): Promise<Stream> {
  return new Promise((resolve, reject) => {
    const settle = (): void => {
      stream.handlers = {};
      signal.removeEventListener('abort', onAbort);
    };
    const onAbort = (): void => {
      settle();
      stream.abort();
      reject(CANCELLED);
    };
    signal.addEventListener('abort', onAbort);
    stream.handlers = {
      onOpen: () => {
        settle();
        resolve(stream);
      },
      onClose: (failure) => {
        settle();
        reject(fromFailure(failure));
      },
    };
  });
}
