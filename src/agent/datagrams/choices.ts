// From the router's decision on a peer to the leg that should carry its datagrams.
import { familyOf } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Router } from '../dial/router.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { requiresEncryption } from '../privacy.ts';
import type { ApplicationSocket, Choice, Peer, Routing } from './application-socket.ts';
import { ConverterLeg } from './converter-leg.ts';
import type { ConverterSession } from './converter-session.ts';
import { DirectLeg, type DirectWay } from './direct-leg.ts';
import type { Leg } from './leg.ts';
import type { Sessions } from './sessions.ts';

/** A link is doubted when a flow has sent this much on it, for this long, and nothing at all has come back. */
const SILENCE = { datagrams: 5, ms: 600 };
/** With no converter to ask, so many datagrams are then copied to another link, this far apart. */
const RETRIES = { count: 4, intervalMs: 400 };

export interface ChoiceParts {
  readonly links: Links;
  readonly router: Router;
  readonly converters: ConverterPool;
  readonly sessions: Sessions;
}

export class Choices {
  constructor(
    private readonly context: Context,
    private readonly parts: ChoiceParts,
  ) {}

  route(socket: ApplicationSocket, peer: Peer, mayWait: boolean): Routing {
    if (socket.source === 'test') return this.bonded(socket, peer, 'It is a test call.', mayWait);
    const decision = this.decide(peer);
    switch (decision.kind) {
      case 'refuse':
        return decision.error.kind === 'blocked' ? 'prohibited' : 'unreachable';
      case 'system':
        return this.bySystem(socket, peer, decision.reason);
      case 'link':
        return this.onLink(decision.link, peer, decision.reason, () => false) ?? 'unreachable';
      case 'direct':
        return this.direct(socket, peer, decision.reason, () => false);
      case 'bonded':
        return this.bonded(socket, peer, decision.reason, mayWait);
    }
  }

  private decide(peer: Peer): ReturnType<Router['decide']> {
    return this.parts.router.decide({ ...peer, protocol: 'udp' });
  }

  private bonded(socket: ApplicationSocket, peer: Peer, reason: string | undefined, mayWait: boolean): Routing {
    const { router, converters, sessions } = this.parts;
    // One public address for the socket, whomever it talks to.
    const established = this.establishedSession(socket, peer);
    if (established) return this.through(established, peer, reason);
    const chosen = sessions.choose(router.mayGoDirect);
    if (typeof chosen !== 'string') return this.through(chosen, peer, reason);
    const { active, lookup } = converters;
    if (mayWait && (lookup || (active && active.client.datagramOffer === undefined))) return 'wait';
    if (socket.source === 'test') return 'unreachable';
    // A converter that has no UDP is no reason to block it, unless it would then leave in clear.
    if (!router.mayGoDirect && (!active || requiresEncryption(this.context))) return 'unreachable';
    const stays = (leg: Leg): boolean =>
      leg instanceof DirectLeg &&
      leg.answeredAt > -Infinity &&
      this.decide(peer).kind === 'bonded' &&
      !requiresEncryption(this.context) &&
      !this.establishedSession(socket, peer);
    return this.direct(socket, peer, chosen, stays);
  }

  private establishedSession(socket: ApplicationSocket, peer: Peer): [string, ConverterSession] | undefined {
    return [...this.parts.sessions.all].find(([key]) => socket.established(`${familyOf(peer.address)} ${key}`));
  }

  private through([key, session]: [string, ConverterSession], peer: Peer, reason: string | undefined): Choice {
    const { router } = this.parts;
    return {
      key: `${familyOf(peer.address)} ${key}`,
      reason: reason ?? `The converter ${session.converter.name} carries it over your links.`,
      open: (application) => new ConverterLeg(this.context.stack, session, application),
      holds: () => !router.mustEnd(peer) && !router.isForbidden({ ...peer, protocol: 'udp' }),
    };
  }

  /** A socket that is bound to no interface would be captured again. */
  private bySystem({ source }: ApplicationSocket, peer: Peer, reason: string): Routing {
    const route = this.context.network.host.routeTo(peer.address);
    if (source === 'capture' && route.kind !== 'device') return 'unreachable';
    const device = source === 'capture' && route.kind === 'device' ? route.device : undefined;
    return this.bySocket({ device, family: familyOf(peer.address), bySystem: true }, reason, () => false);
  }

  private direct(socket: ApplicationSocket, peer: Peer, reason: string, stays: Choice['holds']): Routing {
    const [link, other] = this.parts.links.usable.filter((one) => one.dialled(peer.address) !== undefined);
    const choice = link && this.onLink(link, peer, reason, (leg) => link.works && stays(leg));
    if (!choice) return 'unreachable';
    const alternative = other?.healthy ? this.onLink(other, peer, reason, stays) : undefined;
    return { ...choice, onSent: (leg, payload) => this.watch(socket, leg as DirectLeg, alternative, peer, payload) };
  }

  private onLink(link: Uplink, peer: Peer, reason: string, holds: Choice['holds']): Choice | undefined {
    const address = link.dialled(peer.address);
    return address === undefined
      ? undefined
      : this.bySocket({ device: link.name, family: familyOf(address) }, reason, holds);
  }

  private bySocket(way: DirectWay, reason: string, holds: Choice['holds']): Choice {
    return {
      key: `direct ${way.family} ${way.device ?? ''}`,
      reason,
      open: (application) => new DirectLeg(this.context, this.parts.links, way, application),
      holds,
    };
  }

  /** Silence blames a link only if the converter, or the same peer, answers on another. */
  private watch(
    socket: ApplicationSocket,
    leg: DirectLeg,
    alternative: Choice | undefined,
    peer: Peer,
    payload: Uint8Array,
  ): void {
    const { link, unanswered } = leg;
    const now = this.context.stack.now();
    if (!link?.healthy || unanswered.count < SILENCE.datagrams || unanswered.retries > RETRIES.count) return;
    const other = alternative && socket.established(alternative.key);
    const answered = other instanceof DirectLeg && unanswered.retries > 0 && other.answeredAt > unanswered.since;
    if (!answered && now < unanswered.since + SILENCE.ms + unanswered.retries * RETRIES.intervalMs) return;
    unanswered.retries++;
    if (link.received() > unanswered.received || this.parts.converters.doubt(link, unanswered.since)) return;
    if (answered) this.parts.links.setStalled(link, true);
    else if (alternative && unanswered.retries <= RETRIES.count) socket.legFor(alternative, peer).send(peer, payload);
  }
}
