// All applications' UDP, from the proxy and from capture alike.
import type { FlowStatus } from '../../control/status.ts';
import { Alarm } from '../../session/environment.ts';
import { type Context, count } from '../context.ts';
import type { Monitor } from '../links/monitor.ts';
import type { WeakLinks } from '../links/weak-links.ts';
import { ApplicationSocket, type Peer, type Routing, type SocketOwner } from './application-socket.ts';
import { type ChoiceParts, Choices } from './choices.ts';
import { DirectLeg } from './direct-leg.ts';
import type { Application } from './leg.ts';
import { Sessions } from './sessions.ts';

/** Sockets with a way out. One more takes the place of the one that has been idle longest. */
const MAX_SOCKETS = 2_048;
/** RFC 4787 REQ-5. */
const IDLE_MS = 300_000;
/** A flow is listed, and keeps the links under watch, for this long after its last datagram. */
const RECENT_MS = 10_000;
const SWEEP_MS = 5_000;
/** How long first datagrams wait for a converter that has yet to say whether it carries them. */
const FIRST_PROBE = { limitMs: 1_000, pollMs: 10, againAfterMs: 30_000 };

export interface DatagramParts extends Omit<ChoiceParts, 'sessions'> {
  readonly monitor: Monitor;
  readonly weakLinks: WeakLinks;
}

export class Datagrams implements SocketOwner {
  version = 0;
  /** Called when no flow has been used lately. */
  onQuiet: () => void = () => {};
  private readonly sessions: Sessions;
  private readonly choices: Choices;
  private readonly busy = new Set<ApplicationSocket>();
  private readonly sweeper: Alarm;
  private readonly flusher: Alarm;
  private readonly waiter: Alarm;
  private waitingSince = -Infinity;
  private releaseMonitor: (() => void) | undefined;
  private lastId = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: DatagramParts,
  ) {
    this.sessions = new Sessions(context, parts.links, parts.converters, {
      onChange: () => this.version++,
      onWeak: (link) => parts.weakLinks.suspect(link),
    });
    this.choices = new Choices(context, { ...parts, sessions: this.sessions });
    this.sweeper = new Alarm(context.stack);
    this.flusher = new Alarm(context.stack);
    this.waiter = new Alarm(context.stack);
  }

  get counters(): Record<string, number> {
    return this.sessions.counters;
  }

  usage(): { sockets: number; sessions: number } {
    return { sockets: this.busy.size, sessions: [...this.sessions.all].length };
  }

  /** It costs nothing until it sends, and gives up its state when it has long been idle. */
  open(source: FlowStatus['source'], application: Application): ApplicationSocket {
    return new ApplicationSocket(this.context, this, source, application);
  }

  /** Why no converter would take a new flow, if that is so. */
  obstacle(): string | undefined {
    const chosen = this.sessions.choose(this.parts.router.mayGoDirect);
    this.keepWatch();
    return typeof chosen === 'string' ? chosen : undefined;
  }

  /** The sockets that have been used lately. */
  recent(): ApplicationSocket[] {
    const since = this.context.stack.now() - RECENT_MS;
    return [...this.busy].filter(({ usedAt }) => usedAt >= since);
  }

  describe(): FlowStatus[] {
    const since = this.context.stack.now() - RECENT_MS;
    return [...this.busy].flatMap((socket) => socket.describe(since));
  }

  /** For when the links, the routes, the converters or the settings have changed. */
  followChanges(): void {
    this.version++;
    this.sessions.followChanges();
    for (const socket of this.busy) socket.closeLegs((leg) => leg instanceof DirectLeg && leg.mustClose);
  }

  close(): void {
    for (const socket of this.busy) socket.close();
    this.sessions.closeIf(() => true);
    for (const alarm of [this.sweeper, this.flusher, this.waiter]) alarm.clear();
  }

  route(socket: ApplicationSocket, peer: Peer): Routing {
    const now = this.context.stack.now();
    const waitedMs = now - this.waitingSince;
    const mayWait = waitedMs < FIRST_PROBE.limitMs || waitedMs > FIRST_PROBE.againAfterMs;
    const routing = this.choices.route(socket, peer, mayWait);
    if (routing === 'wait') this.awaitProbe(now);
    else if (typeof routing === 'string') count(this.context, 'datagramsUnrouted');
    return routing;
  }

  nextId(): number {
    return ++this.lastId;
  }

  setBusy(socket: ApplicationSocket, busy: boolean): void {
    if (!busy) return void this.busy.delete(socket);
    if (!this.busy.has(socket) && this.busy.size >= MAX_SOCKETS) {
      count(this.context, 'datagramSocketsEvicted');
      [...this.busy].reduce((oldest, one) => (one.usedAt < oldest.usedAt ? one : oldest)).closeLegs(() => true);
    }
    this.busy.add(socket);
  }

  flushSoon(): void {
    if (!this.flusher.isSet) this.flusher.set(0, () => this.sessions.flush());
  }

  keepWatch(): void {
    this.releaseMonitor ??= this.parts.monitor.hold();
    if (!this.sweeper.isSet) this.sweeper.set(SWEEP_MS, () => this.sweep());
  }

  private awaitProbe(now: number): void {
    if (now - this.waitingSince > FIRST_PROBE.againAfterMs) {
      this.waitingSince = now;
      this.parts.converters.active?.reachabilities.find(({ viable }) => viable)?.check();
    }
    if (!this.waiter.isSet) this.waiter.set(FIRST_PROBE.pollMs, () => this.busy.forEach((socket) => socket.resume()));
  }

  private sweep(): void {
    const since = this.context.stack.now() - IDLE_MS;
    for (const socket of this.busy) socket.closeLegs((_, usedAt) => usedAt < since);
    this.sessions.closeIf(({ idle }) => idle);
    if (this.recent().length > 0) return this.keepWatch();
    this.releaseMonitor?.();
    this.releaseMonitor = undefined;
    if (this.busy.size > 0) this.sweeper.set(SWEEP_MS, () => this.sweep());
    this.onQuiet();
  }
}
