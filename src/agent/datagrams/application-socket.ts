// One UDP socket of an application. Each peer that it writes to is routed to a leg, and stays there while that works.
import type { FlowStatus } from '../../control/status.ts';
import { type Endpoint, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import type { Application, Leg } from './leg.ts';

const MAX_ROUTES = 4_096;
const MAX_WAITING = 64;
/** How often a peer's route is looked at again, if nothing has changed. */
const ROUTE_MS = 1_000;

export interface Peer extends Endpoint {
  readonly name?: string;
}

type NameOf = (address: string) => string | undefined;

/** Where a peer's datagrams should go. Peers with the same `key` share a leg. */
export interface Choice {
  readonly key: string;
  readonly reason: string;
  open(application: Application): Leg;
  /** Whether a peer that was sent this way should stay. */
  holds(leg: Leg): boolean;
  /** Told of each datagram that has gone this way. */
  onSent?(leg: Leg, payload: Uint8Array): void;
}

/** `wait`: the converter has yet to answer its first probe. */
export type Routing = Choice | 'wait' | 'prohibited' | 'unreachable';

export interface SocketOwner {
  /** Counts up whenever routes may have changed. */
  readonly version: number;
  route(socket: ApplicationSocket, peer: Peer): Routing;
  nextId(): number;
  /** A datagram is about to leave, so the links' caps and health matter. */
  keepWatch(): void;
  /** The socket has a leg or a datagram that waits, or no longer has. */
  setBusy(socket: ApplicationSocket, busy: boolean): void;
  flushSoon(): void;
}

interface OpenLeg {
  readonly id: number;
  readonly leg: Leg;
  readonly reason: string;
  readonly openedAt: number;
  peer: Peer;
  usedAt: number;
  answered: boolean;
  bytesIn: number;
  bytesOut: number;
}

interface Route {
  readonly peer: Peer;
  readonly choice: Choice;
  readonly open: OpenLeg;
  checkedAt: number;
  version: number;
}

export class ApplicationSocket {
  private readonly legs = new Map<string, OpenLeg>();
  private readonly routes = new Map<string, Route>();
  private recent: Route | undefined;
  private waiting: { readonly peer: Endpoint; readonly payload: Uint8Array; readonly nameOf?: NameOf }[] = [];
  private closed = false;

  constructor(
    private readonly context: Context,
    private readonly owner: SocketOwner,
    readonly source: FlowStatus['source'],
    private readonly application: Application,
  ) {}

  /** When a datagram last passed. */
  get usedAt(): number {
    return Math.max(...Array.from(this.legs.values(), ({ usedAt }) => usedAt));
  }

  /** The leg with this key, if it has ever been answered and still works. */
  established(key: string): Leg | undefined {
    const open = this.legs.get(key);
    return open?.answered && open.leg.works ? open.leg : undefined;
  }

  legFor(choice: Choice, peer: Peer): Leg {
    return this.open(choice, peer).leg;
  }

  /** `nameOf` gives the name that led to an address, for the rules. */
  send(peer: Endpoint, payload: Uint8Array, nameOf?: NameOf): void {
    if (this.closed) return;
    const now = this.context.stack.now();
    const route = this.routeOf(peer, now, nameOf);
    if (route === 'wait') {
      if (this.waiting.length < MAX_WAITING) this.waiting.push({ peer, payload: new Uint8Array(payload), nameOf });
      return this.owner.setBusy(this, true);
    }
    if (typeof route === 'string') return this.application.fail(peer, route);
    const { open, choice } = route;
    open.peer = route.peer;
    open.usedAt = now;
    open.bytesOut += payload.length;
    open.leg.send(peer, payload);
    choice.onSent?.(open.leg, payload);
    this.owner.flushSoon();
  }

  /** Routes again what has been waiting. */
  resume(): void {
    for (const { peer, payload, nameOf } of this.waiting.splice(0)) this.send(peer, payload, nameOf);
  }

  closeLegs(test: (leg: Leg, usedAt: number) => boolean): void {
    for (const [key, { leg, usedAt }] of this.legs) if (test(leg, usedAt)) this.closeLeg(key);
    if (this.legs.size === 0 && this.waiting.length === 0) this.owner.setBusy(this, false);
  }

  close(): void {
    this.closed = true;
    this.waiting = [];
    this.closeLegs(() => true);
  }

  /** The legs that have been used since then. */
  describe(since: number): FlowStatus[] {
    const recent = [...this.legs.values()].filter(({ usedAt }) => usedAt >= since);
    return recent.map(({ id, leg, peer, reason, openedAt, bytesIn, bytesOut }) => {
      const destination = peer.name ? `${peer.name}:${peer.port}` : formatEndpoint(peer);
      return { id, destination, reason, source: this.source, openedAt, bytesIn, bytesOut, ...leg.describe() };
    });
  }

  private routeOf(to: Endpoint, now: number, nameOf: NameOf | undefined): Route | Exclude<Routing, Choice> {
    const { owner, recent } = this;
    const known = recent && sameEndpoint(recent.peer, to) ? recent : this.routes.get(formatEndpoint(to));
    owner.keepWatch();
    if (known && known.version === owner.version && now - known.checkedAt < ROUTE_MS) return (this.recent = known);
    if (known && known.open.leg.works && known.choice.holds(known.open.leg)) {
      return (this.recent = Object.assign(known, { checkedAt: now, version: owner.version }));
    }
    // Its peers are about to see another address, so they must not be drawn back when it works again.
    if (known && !known.open.leg.works) this.closeLeg(known.choice.key);
    const peer = { address: to.address, port: to.port, name: nameOf?.(to.address) };
    const name = formatEndpoint(peer);
    this.routes.delete(name);
    this.recent = undefined;
    const choice = owner.route(this, peer);
    if (typeof choice === 'string') return choice;
    const route = { peer, choice, open: this.open(choice, peer), checkedAt: now, version: owner.version };
    if (this.routes.set(name, route).size > MAX_ROUTES) this.routes.delete(this.routes.keys().next().value!);
    return (this.recent = route);
  }

  private open(choice: Choice, peer: Peer): OpenLeg {
    const { context, application } = this;
    const known = this.legs.get(choice.key);
    if (known?.leg.works) return known;
    if (known) this.closeLeg(choice.key);
    const leg = choice.open({
      deliver: (from, payload) => {
        open.usedAt = context.stack.now();
        open.answered = true;
        open.bytesIn += payload.length;
        application.deliver(from, payload);
      },
      fail: (to, failure) => application.fail(to, failure),
    });
    const times = { openedAt: context.date(), usedAt: context.stack.now() };
    const { reason } = choice;
    const open: OpenLeg = {
      id: this.owner.nextId(),
      leg,
      reason,
      peer,
      answered: false,
      bytesIn: 0,
      bytesOut: 0,
      ...times,
    };
    this.legs.set(choice.key, open);
    this.owner.setBusy(this, true);
    return open;
  }

  private closeLeg(key: string): void {
    const open = this.legs.get(key)!;
    this.legs.delete(key);
    for (const [name, route] of this.routes) if (route.open === open) this.routes.delete(name);
    this.recent = undefined;
    open.leg.close();
    this.owner.flushSoon();
  }
}
