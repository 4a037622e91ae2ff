// Turns a destination into an open connection: looks its name up, races its addresses by the routes that the router
// gives them, and goes direct to a server that no converter reaches.
import { LRUCache } from 'lru-cache';
import { canonicalAddress, type Endpoint, type Family, familyOf, formatEndpoint } from '../../packet/address.ts';
import { type Destination, DialError } from '../../socks/api.ts';
import { type Context, count } from '../context.ts';
import type { Resolver } from '../dns/resolver.ts';
import type { Links } from '../links/links.ts';
import { mayGoDirect } from '../privacy.ts';
import { type Attempt, race, unlessAborted } from '../race.ts';
import type { BondedDialer } from './bonded.ts';
import type { Direct } from './direct.ts';
import { ConverterUnavailable, failedWith } from './failures.ts';
import { discard, type Outbound } from './outbound.ts';
import type { Decision, Router } from './router.ts';

/** RFC 8305 section 5. */
const ADDRESS_STAGGER_MS = 250;
/** How long IPv4 is tried first, once it has beaten IPv6. */
const PREFER_IPV4_MS = 600_000;
/** A server that has left a converter unanswered for this long, and so through a repeated SYN, is also tried directly. */
const DIRECT_STAGGER_MS = 2_000;
/** How long a server that only the laptop has reached is dialled directly at once. */
const DIRECT_ONLY_MS = 300_000;
const MAX_DIRECT_ONLY = 1_024;
const CONVERTER_CANNOT = 'The converter cannot reach it.';

export interface DialerParts {
  readonly links: Links;
  readonly router: Router;
  readonly resolver: Resolver;
  readonly direct: Direct;
  readonly bonded: BondedDialer;
}

/** An application's destination. Under capture `host` is an address, and `name` what it looked up to get that. */
export interface Target extends Destination {
  readonly name?: string;
}

interface Candidate {
  readonly remote: Endpoint;
  readonly decision: Decision;
}

export class Dialer {
  private preferIpv4Until = -Infinity;
  private readonly directOnlyUntil = new LRUCache<string, number>({ max: MAX_DIRECT_ONLY });

  constructor(
    private readonly context: Context,
    private readonly parts: DialerParts,
  ) {}

  /** Rejects with a `DialError`. */
  async dial(target: Target, signal: AbortSignal): Promise<Outbound> {
    try {
      const literal = canonicalAddress(target.host);
      if (literal === undefined) return await this.dialName(target, signal);
      return await this.dialAddresses(target.name, [this.parts.links.withoutNat64(literal)], target.port, signal);
    } catch (error) {
      if (failedWith(error, 'blocked')) count(this.context, 'dialsBlocked');
      throw error;
    }
  }

  private async dialName({ host: name, port }: Destination, signal: AbortSignal): Promise<Outbound> {
    const { resolver, router } = this.parts;
    if (router.blocksName(name, port)) throw new DialError('blocked', 'A rule blocks it.');
    const lookup = resolver.resolve(name);
    // A name with one blocked address must not get through by another, whichever answer comes first.
    const first = await unlessAborted(router.blocksAddresses(port) ? lookup.all : lookup.first, signal);
    try {
      return await this.dialAddresses(name, first, port, signal);
    } catch (error) {
      if (failedWith(error, 'blocked')) throw error;
      const late = (await unlessAborted(lookup.all, signal)).filter((address) => !first.includes(address));
      if (late.length === 0) throw error;
      return this.dialAddresses(name, late, port, signal);
    }
  }

  private async dialAddresses(
    name: string | undefined,
    addresses: readonly string[],
    port: number,
    signal: AbortSignal,
  ): Promise<Outbound> {
    const now = this.context.stack.now();
    const candidates = interleave(addresses, now < this.preferIpv4Until ? 4 : 6).map((address): Candidate => {
      const decision = this.parts.router.decide({ name, address, port });
      if (decision.kind === 'refuse' && decision.error.kind === 'blocked') throw decision.error;
      return { remote: { address, port }, decision };
    });
    const asDecided: Attempt<Outbound> = (limited) =>
      this.raceAddresses(candidates, limited, (one, own) => this.dialAs(one, own));
    const bonded = candidates.filter(({ decision }) => decision.kind === 'bonded');
    if (bonded.length === 0) return asDecided(signal);
    if (mayGoDirect(this.context)) return this.dialOrGoDirect(asDecided, bonded, signal);
    return asDecided(signal).catch((error: unknown) => {
      if (!(error instanceof ConverterUnavailable)) throw error;
      throw new DialError('blocked', `${error.message} The settings forbid going direct.`);
    });
  }

  /**
   * A converter may be away, lack the server's family or a route to it, or be turned away by it. Every address has its
   * chance there first, since only that keeps the bond.
   */
  private async dialOrGoDirect(
    asDecided: Attempt<Outbound>,
    bonded: readonly Candidate[],
    signal: AbortSignal,
  ): Promise<Outbound> {
    const { stack } = this.context;
    const key = bonded
      .map(({ remote }) => formatEndpoint(remote))
      .sort()
      .join();
    const remembered = stack.now() < (this.directOnlyUntil.get(key) ?? -Infinity);
    const errors: { converted?: unknown; direct?: unknown } = {};
    const converted: Attempt<Outbound> = (limited) =>
      asDecided(limited).catch((error: unknown) => Promise.reject((errors.converted = error)));
    const direct: Attempt<Outbound> = async (limited) => {
      const absent = errors.converted instanceof ConverterUnavailable ? errors.converted.message : undefined;
      // A rule that asks for a converter gives way only when there is none.
      const allowed = absent ? bonded : bonded.filter(({ decision }) => !('reason' in decision && decision.reason));
      if (allowed.length === 0) throw new DialError('general');
      count(this.context, 'dialsWithoutConverter');
      const outbound = await this.raceAddresses(allowed, limited, ({ remote }, own) =>
        this.dialUnbonded(remote, absent, own),
      ).catch((error: unknown) => Promise.reject((errors.direct = error)));
      if (!absent && !remembered) this.directOnlyUntil.set(key, stack.now() + DIRECT_ONLY_MS);
      return outbound;
    };
    const rules = { clock: stack, signal, staggerMs: DIRECT_STAGGER_MS, discard: discardOutbound };
    try {
      const outbound = await race(remembered ? [direct, converted] : [converted, direct], rules);
      if (outbound.route === 'converter') this.directOnlyUntil.delete(key);
      return outbound;
    } catch (error) {
      if (signal.aborted) throw error;
      if (errors.converted instanceof ConverterUnavailable && !errors.direct) return direct(signal);
      const directSaysMore = errors.converted instanceof ConverterUnavailable || failedWith(errors.direct, 'refused');
      throw directSaysMore ? errors.direct : errors.converted;
    }
  }

  private async raceAddresses(
    candidates: readonly Candidate[],
    signal: AbortSignal,
    dial: (candidate: Candidate, signal: AbortSignal) => Promise<Outbound>,
  ): Promise<Outbound> {
    const { stack } = this.context;
    let refused = false;
    const attempts = candidates.map(
      (candidate): Attempt<Outbound> =>
        (limited) =>
          dial(candidate, limited).catch((error: unknown) => {
            refused ||= failedWith(error, 'refused');
            throw error;
          }),
    );
    const won = await race(attempts, {
      clock: stack,
      signal,
      staggerMs: ADDRESS_STAGGER_MS,
      discard: discardOutbound,
    }).catch((error: unknown) => Promise.reject(refused ? new DialError('refused') : error));
    const beatIpv6 = familyOf(won.remote.address) === 4 && familyOf(candidates[0]!.remote.address) === 6;
    if (beatIpv6 && !refused) this.preferIpv4Until = stack.now() + PREFER_IPV4_MS;
    return won;
  }

  private async dialAs({ remote, decision }: Candidate, signal: AbortSignal): Promise<Outbound> {
    const { direct, bonded, links } = this.parts;
    switch (decision.kind) {
      case 'refuse':
        throw decision.error;
      case 'system':
        return {
          carrier: await direct.asSystemWould(remote, signal),
          remote,
          route: 'direct',
          reason: decision.reason,
        };
      case 'link':
        return {
          carrier: await direct.on(decision.link, remote, signal),
          remote,
          route: 'direct',
          reason: decision.reason,
        };
      case 'direct':
        return { carrier: await direct.dial(remote, { signal }), remote, route: 'direct', reason: decision.reason };
      case 'bonded':
        if (links.usable.length === 0) throw new DialError('networkUnreachable', 'No link can be used.');
        return bonded.dial(remote, signal, decision.reason);
    }
  }

  /**
   * `absent` says why there is no converter; a server that speaks MPTCP is then bonded all the same. One that has
   * turned a converter away may have done so for the MPTCP option, so it gets an ordinary socket.
   */
  private async dialUnbonded(remote: Endpoint, absent: string | undefined, signal: AbortSignal): Promise<Outbound> {
    const why = absent ?? CONVERTER_CANNOT;
    const multipath = absent && this.context.settings().bypass ? { tryVersion0: true } : undefined;
    const carrier = await this.parts.direct.dial(remote, { signal, multipath });
    const bonded = 'stream' in carrier && carrier.stream.protocol !== 'tcp';
    return {
      carrier,
      remote,
      route: bonded ? 'bypass' : 'direct',
      reason: bonded ? `${why} The server speaks MPTCP.` : why,
    };
  }
}

function discardOutbound({ carrier }: Outbound): void {
  discard(carrier);
}

/** RFC 8305 section 4: the families take turns. */
export function interleave(addresses: readonly string[], first: Family): string[] {
  const leading = addresses.filter((address) => familyOf(address) === first);
  const others = addresses.filter((address) => familyOf(address) !== first);
  return addresses.flatMap((_, index) => [leading[index], others[index]]).filter((address) => address !== undefined);
}
