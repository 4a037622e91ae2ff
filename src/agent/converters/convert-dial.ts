// One connection through one converter. It starts on the best link, and spreads to others as that falls into doubt.
import { MAX_RETRIES } from '../../convert/client.ts';
import type { NodeEndpoints } from '../../convert/incoming.ts';
import type { MultipathOffer } from '../../convert/tcp-options.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { type Endpoint, familyOf } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { Path } from '../../tcp/link.ts';
import { type Context, count } from '../context.ts';
import type { RemoteConverter } from './remote-converter.ts';
import { exchange, type ExchangeOutcome, type Paths } from './exchange.ts';
import { ConverterUnavailable, unreachable } from '../dial/failures.ts';
import { CANCELLED } from '../race.ts';
import type { Reachability } from './reachability.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, sameApproach, UDP } from './dial-modes.ts';
import { MiddleboxObserver } from './middlebox-observer.ts';

/** A little over the time that a converter gives a server. */
const DIAL_LIMIT_MS = 35_000;
/** After this long a working link may have lost the SYN, so the other active links are tried too. */
const MIN_OVERDUE_MS = 400;

export interface Converted {
  readonly stream: Stream;
  readonly serverMultipath: MultipathOffer | undefined;
}

export interface ConvertDialOptions {
  readonly destination: Endpoint;
  readonly signal: AbortSignal;
  /** Keeps the connection to these links, and uses them all, backups too. */
  readonly only?: readonly Uplink[];
  /** One node's own addresses, for a connection that a balancer must not send to another. */
  readonly node?: NodeEndpoints;
}

interface Attempt {
  readonly reachability: Reachability;
  readonly approach: Approach;
  /** Undefined once it has ended. */
  cancel?: () => void;
}

/** Rejects with `ConverterUnavailable`, or with a `DialError` if the fault is the server's. */
export function dialConverter(
  context: Context,
  converter: RemoteConverter,
  options: ConvertDialOptions,
): Promise<Converted> {
  if (options.signal.aborted) return Promise.reject(CANCELLED);
  return new Promise((resolve, reject) => new ConvertDial(context, converter, options, resolve, reject).start());
}

class ConvertDial {
  private readonly attempts: Attempt[] = [];
  private overdue = false;
  private retries = 0;
  private cookieRenewed = false;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly context: Context,
    private readonly converter: RemoteConverter,
    private readonly options: ConvertDialOptions,
    private readonly resolve: (converted: Converted) => void,
    private readonly reject: (error: DialError) => void,
  ) {}

  start(): void {
    const { stack } = this.context;
    this.options.signal.addEventListener('abort', this.onAbort);
    this.converter.watchers.add(this.advance);
    const overdueMs = Math.max(MIN_OVERDUE_MS, 2 * (this.converter.reachabilities[0]?.answerTimeoutMs ?? 0));
    this.cancelTimer = stack.schedule(overdueMs, () => {
      this.cancelTimer = stack.schedule(DIAL_LIMIT_MS - overdueMs, () => this.fail(new DialError('timeout')));
      this.overdue = true;
      this.advance();
    });
    this.converter.refresh();
    this.advance();
  }

  private readonly onAbort = (): void => this.fail(CANCELLED);

  /** Goes down the links until one has an attempt that can be relied on. */
  private readonly advance = (): void => {
    const { converter } = this;
    if (!converter.watchers.has(this.advance)) return;
    const { only } = this.options;
    const viable = converter.reachabilities.filter(
      (reachability) => reachability.viable && (!only || only.includes(reachability.link)),
    );
    let covered = false;
    let hopeful = false;
    for (const reachability of viable.sort((a, b) => doubtOf(a) - doubtOf(b))) {
      if (covered && !(this.overdue && reachability.link.role === 'active' && doubtOf(reachability) === 0)) continue;
      const approach = reachability.approach!;
      const known = this.attempts.find(
        (attempt) => attempt.reachability === reachability && sameApproach(attempt.approach, approach),
      );
      const attempt = known ?? (converter.client.backOffMs === 0 ? this.launch({ reachability, approach }) : undefined);
      const running = attempt?.cancel !== undefined;
      covered ||= running && reachability.state !== 'late';
      hopeful ||= running || reachability.probing;
    }
    if (!hopeful) this.giveUp(converter.problem ?? `${converter.name} did not take the connection.`);
  };

  private launch(attempt: Attempt): Attempt {
    const { context, converter } = this;
    const { reachability } = attempt;
    const { destination, only, node } = this.options;
    if (!this.attempts.includes(attempt) && this.attempts.push(attempt) > 1) count(context, 'dialsRaced');
    const family = familyOf(attempt.approach.endpoint.address);
    const own = attempt.approach.mode === UDP ? undefined : node?.[family];
    const approach = own ? { ...attempt.approach, endpoint: own } : attempt.approach;
    const startedAt = context.stack.now();
    // Silence may be a slow server's or a dead link's. A probe tells which.
    const cancelDoubt = context.stack.schedule(reachability.answerTimeoutMs, () => reachability.doubt(startedAt));
    const paths = converter.pathsFor(approach);
    const confined = only && confine(approach, paths, only);
    const other = converter.endpoints.find(({ address }) => familyOf(address) !== family);
    const request = {
      client: converter.client,
      secret: converter.credentials?.device?.exportedSecret,
      destination,
      approach: confined?.approach ?? approach,
      paths: confined?.paths ?? paths,
      alternatives: own || !other ? undefined : [other],
      observe: (stream: Stream) => new MiddleboxObserver(context.stack, converter.reachabilityOn, stream),
    };
    const cancelExchange = exchange(context, request, (outcome, stream) => {
      cancelDoubt();
      attempt.cancel = undefined;
      this.onOutcome(attempt, outcome, stream, context.stack.now() - startedAt);
    });
    attempt.cancel = () => {
      cancelDoubt();
      cancelExchange();
    };
    return attempt;
  }

  private onOutcome(attempt: Attempt, outcome: ExchangeOutcome, stream: Stream, tookMs: number): void {
    const { converter, context } = this;
    const { reachability, approach } = attempt;
    switch (outcome.kind) {
      case 'connected':
        this.finish();
        converter.noteLacking([]);
        reachability.heard(tookMs);
        if (approach.mode.transport === 'tun' && stream.protocol === 'tcp') reachability.check(true);
        return this.resolve({ stream, serverMultipath: outcome.serverMultipath });
      case 'serverRefused':
        this.fail(new DialError('refused'));
        return reachability.heard(tookMs);
      case 'serverUnreachable':
        this.fail(unreachable(familyOf(this.options.destination.address), outcome.code));
        return reachability.heard(tookMs);
      case 'retry':
        if (this.retries++ < MAX_RETRIES) return void this.launch(attempt);
        return this.giveUp(`${converter.name} keeps asking for another request.`);
      case 'notAuthorized':
        return this.onNotAuthorized(attempt);
      case 'backOff':
        count(context, 'converterBackOffs');
        this.giveUp(`${converter.name} is ${outcome.cause === 'network' ? 'cut off' : 'out of resources'}.`);
        return converter.notify();
      case 'rejected':
        return this.giveUp(`${converter.name} ${outcome.reason}.`);
      case 'lacking':
        count(context, 'extensionsLacking');
        return this.giveUp(converter.noteLacking(outcome.extensions)!);
      case 'synDataRemoved':
        reachability.report('synDataRemoved');
        return this.advance();
      case 'meddled':
      case 'info':
        reachability.report('replyChanged');
        return this.advance();
      case 'failed':
        reachability.check();
        return this.advance();
    }
  }

  private onNotAuthorized(attempt: Attempt): void {
    const { converter } = this;
    count(this.context, 'converterRefusals');
    if (converter.credentials && !this.cookieRenewed) {
      this.cookieRenewed = true;
      converter.credentials.cookieRefused();
      return void this.launch(attempt);
    }
    // The refusal may be of this destination or of this laptop. A probe tells which.
    attempt.reachability.doubt(this.context.stack.now() - 1_000);
    this.giveUp(`${converter.name} does not allow this connection.`);
  }

  private giveUp(reason: string): void {
    this.fail(new ConverterUnavailable(reason));
  }

  private fail(error: DialError): void {
    this.finish();
    this.reject(error);
  }

  private finish(): void {
    this.cancelTimer?.();
    this.options.signal.removeEventListener('abort', this.onAbort);
    this.converter.watchers.delete(this.advance);
    for (const attempt of this.attempts) attempt.cancel?.();
  }
}

/** Gives one connection paths of its own, which the link policy does not hold in reserve. */
function confine(approach: Approach, paths: Paths, links: readonly Uplink[]): { approach: Approach; paths: Paths } {
  const copies = new Map<Path, Path>();
  const copyOf = (path: Path): Path => {
    if (!copies.has(path)) copies.set(path, { ...path, backup: false });
    return copies.get(path)!;
  };
  const isWanted = (path: Path): boolean => links.some((link) => link.owns(path));
  return {
    approach: { ...approach, path: copyOf(approach.path) },
    paths: (stream) => paths(stream).filter(isWanted).map(copyOf),
  };
}

function doubtOf({ state, link }: Reachability): number {
  return link.healthy ? Number(state === 'late') : 2;
}
