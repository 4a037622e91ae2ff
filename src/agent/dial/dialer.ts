// Chooses each connection's route, dials it, and can say why.
import type { Route } from '../../control/status.ts';
import { canonicalAddress, type Endpoint, type Family, familyOf } from '../../packet/address.ts';
import { type Destination, DialError } from '../../socks/api.ts';
import type { BypassCache } from './bypass.ts';
import { type Context, count } from '../context.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { Converter } from '../converters/remote-converter.ts';
import type { Converters } from '../converters/converter-pool.ts';
import { type Carrier, type Direct, discard } from './direct.ts';
import { ConverterUnavailable, failedWith } from './failures.ts';
import type { Links } from '../links/links.ts';
import { race, unlessAborted, within } from '../race.ts';
import type { Resolver } from '../dns/resolver.ts';
import { Rules, type Scope, scopeOf } from './rules.ts';
import type { Uplink } from '../links/uplink.ts';

/** RFC 8305 section 5. */
const ADDRESS_STAGGER_MS = 250;
/** How long IPv4 is tried first, once it has beaten IPv6. */
const PREFER_IPV4_MS = 600_000;
/** How long a server that speaks MPTCP has to answer before the converter is tried too. */
const BYPASS_PATIENCE_MS = 700;
const NEAR_DIAL_LIMIT_MS = 30_000;
const NEAR_NAME = /(?:^|\.)(?:localhost|local)$/;

/** A connection that the server has accepted. */
export interface Outbound {
  readonly carrier: Carrier;
  readonly route: Route;
  readonly reason: string;
  readonly converter?: Converter;
}

export interface DialerParts {
  readonly links: Links;
  readonly converters: Converters;
  readonly resolver: Resolver;
  readonly direct: Direct;
  readonly bypass: BypassCache;
}

export class Dialer {
  /** By the user. */
  paused = false;
  private compiled = new Rules([]);
  private preferIpv4Until = -Infinity;

  constructor(
    private readonly context: Context,
    private readonly parts: DialerParts,
  ) {}

  private get rules(): Rules {
    const { rules } = this.context.settings();
    return this.compiled.source === rules ? this.compiled : (this.compiled = new Rules(rules));
  }

  scopeOf(address: string): Scope {
    const { trial, network } = this.context;
    const scope = scopeOf(address, trial ? [] : network.host.network().interfaces);
    return trial && scope.kind !== 'host' ? { kind: 'public' } : scope;
  }

  /** This machine and the LAN never are. */
  isBlocked(name: string | undefined, address: string | undefined, port: number): boolean {
    if (this.rules.match({ name, address, port })?.route !== 'block') return false;
    if (address === undefined) return !NEAR_NAME.test(name!);
    const { kind } = this.scopeOf(address);
    return kind !== 'host' && kind !== 'lan';
  }

  /** Rejects with a `DialError`. */
  async dial({ host, port }: Destination, signal: AbortSignal): Promise<Outbound> {
    const { resolver, links } = this.parts;
    const literal = canonicalAddress(host);
    if (literal) return this.dialAddress(undefined, { address: resolver.withoutNat64(literal), port }, signal);
    // A blocked name is not even looked up.
    if (this.isBlocked(host, undefined, port)) throw this.blocked();

    const portal = links.usable.find((link) => link.portal && new URL(link.portal.url).hostname === host)?.portal;
    if (portal?.addresses.length) return this.raceAddresses(host, portal.addresses, port, signal);
    const lookup = resolver.resolve(host);
    const first = await unlessAborted(lookup.first, signal);
    try {
      return await this.raceAddresses(host, first, port, signal);
    } catch (error) {
      const late = (await unlessAborted(lookup.all, signal)).filter((address) => !first.includes(address));
      if (late.length === 0) throw error;
      return this.raceAddresses(host, late, port, signal);
    }
  }

  private async raceAddresses(
    name: string,
    addresses: readonly string[],
    port: number,
    signal: AbortSignal,
  ): Promise<Outbound> {
    const { stack } = this.context;
    // A name with one blocked address must not get through by another.
    if (addresses.some((address) => this.isBlocked(name, address, port))) throw this.blocked();
    const ordered = interleave(addresses, stack.now() < this.preferIpv4Until ? 4 : 6);
    let refused = false;
    const attempts = ordered.map((address) => async (limited: AbortSignal) => {
      try {
        return { address, outbound: await this.dialAddress(name, { address, port }, limited) };
      } catch (error) {
        refused ||= failedWith(error, 'refused');
        throw error;
      }
    });
    const won = await race(attempts, {
      clock: stack,
      signal,
      staggerMs: ADDRESS_STAGGER_MS,
      discard: ({ outbound }) => discard(outbound.carrier),
    }).catch((error: unknown) => Promise.reject(refused ? new DialError('refused') : error));
    const beatIpv6 = familyOf(won.address) === 4 && familyOf(ordered[0]!) === 6;
    if (beatIpv6 && !refused) this.preferIpv4Until = stack.now() + PREFER_IPV4_MS;
    return won.outbound;
  }

  private async dialAddress(name: string | undefined, remote: Endpoint, signal: AbortSignal): Promise<Outbound> {
    const { links, direct } = this.parts;
    const straight = async (carrier: Promise<Carrier>, reason: string): Promise<Outbound> => ({
      carrier: await carrier,
      route: 'direct',
      reason,
    });
    const scope = this.scopeOf(remote.address);
    if (scope.kind === 'host') return straight(direct.asSystemWould(remote, signal), 'It is on this machine.');
    if (scope.kind === 'lan') return straight(this.dialLan(remote, scope.interfaces, signal), 'It is on the LAN.');
    const rule = this.rules.match({ name, address: remote.address, port: remote.port });
    if (rule?.route === 'block') throw this.blocked();
    if (links.vpn !== undefined) return straight(direct.asSystemWould(remote, signal), 'A VPN carries all traffic.');
    if (this.paused) return straight(direct.asSystemWould(remote, signal), 'Plait is paused.');

    const portal = links.usable.find((link) => link.portal?.addresses.includes(remote.address));
    if (portal) return straight(this.dialOn(portal, remote, signal), `It is the login page on ${portal.name}.`);
    if (rule?.route === 'direct') return straight(direct.dial(remote, { signal }), `Rule ${rule.number} says so.`);
    if (rule) return this.dialBonded(remote, signal, `Rule ${rule.number} says so.`);
    if (scope.kind === 'private') return straight(this.dialPrivate(remote, signal), 'Its address is private.');
    return this.dialBypassing(remote, signal) ?? this.dialBonded(remote, signal);
  }

  private dialLan(remote: Endpoint, interfaces: readonly string[], signal: AbortSignal): Promise<Carrier> {
    const { links, direct } = this.parts;
    const isOff = (name: string): boolean => links.named(name)?.use === 'off';
    if (this.paused || !interfaces.some(isOff)) return direct.asSystemWould(remote, signal);
    const link = links.usable.find(({ name }) => interfaces.includes(name));
    if (link) return this.dialOn(link, remote, signal);
    throw new DialError('networkUnreachable', `It is on ${interfaces[0]}, which is switched off.`);
  }

  /** Only the system's routes know which private networks lie behind a VPN or a router. */
  private dialPrivate(remote: Endpoint, signal: AbortSignal): Promise<Carrier> {
    const { links, direct } = this.parts;
    const system = links.systemChoice(familyOf(remote.address));
    if (system?.role === 'unused') return direct.dial(remote, { signal });
    return system ? this.dialOn(system, remote, signal) : direct.asSystemWould(remote, signal);
  }

  private async dialOn(link: Uplink, remote: Endpoint, signal: AbortSignal): Promise<Carrier> {
    const dial = (limited: AbortSignal): ReturnType<Direct['socketOn']> =>
      this.parts.direct.socketOn(link, remote, limited);
    return { socket: await within(this.context.stack, NEAR_DIAL_LIMIT_MS, dial, signal), link };
  }

  /** Undefined unless the server speaks MPTCP, and going straight to it would use every link that a converter would. */
  private dialBypassing(remote: Endpoint, signal: AbortSignal): Promise<Outbound> | undefined {
    const { links, converters, direct, bypass } = this.parts;
    const version = this.context.settings().bypass && !this.context.trial ? bypass.versionOf(remote) : undefined;
    if (version === undefined || !converters.active) return undefined;
    const healthy = (): Uplink[] => links.usable.filter((link) => link.healthy);
    const isNative = (link: Uplink): boolean =>
      link.pathTo(remote.address, link.native) !== undefined &&
      (converters.active?.reachOn(link.name)?.approach?.way.transport ?? 'tun') === 'tun';
    if (!healthy().every(isNative)) return undefined;

    const straight = async (limited: AbortSignal): Promise<Outbound> => {
      const watch = bypass.watch(remote);
      const multipath = { multipath: version, observer: watch.observer };
      const carrier = await direct.dial(remote, { signal: limited, multipath, stackOnly: true });
      if (!('stream' in carrier) || carrier.stream.protocol === 'tcp') {
        discard(carrier);
        throw new DialError('general', 'The direct path fell back to plain TCP.');
      }
      watch.onOpen(carrier.stream, () => healthy().length > 1);
      return { carrier, route: 'bypass', reason: 'The server speaks MPTCP, so it needs no converter.' };
    };
    const converted = async (limited: AbortSignal): Promise<Outbound> => {
      const outbound = await this.dialBonded(remote, limited, 'The direct path to this MPTCP server did not work.');
      bypass.avoid(remote);
      return outbound;
    };
    return race([straight, converted], {
      clock: this.context.stack,
      signal,
      staggerMs: BYPASS_PATIENCE_MS,
      discard: ({ carrier }) => discard(carrier),
      isFinal: (error) => failedWith(error, 'blocked'),
    });
  }

  /** Through the first converter that will serve, and failing that as the settings say. */
  private async dialBonded(remote: Endpoint, signal: AbortSignal, reason?: string): Promise<Outbound> {
    const { converters, direct, bypass, links } = this.parts;
    const { trial } = this.context;
    if (links.usable.length === 0) throw new DialError('networkUnreachable', 'No link can be used.');
    const { lookup } = converters;
    if (lookup) await unlessAborted(lookup, signal);
    const mayGoDirect = this.context.settings().withoutConverter === 'direct';
    if (mayGoDirect) direct.retestStalled(remote);

    let why = converters.configured ? undefined : 'No converter is configured.';
    for (const converter of converters.all) {
      if (!converter.available) why ??= converter.problem;
      else if (mayGoDirect && converter.needsBackup) why ??= `Only a backup link reaches ${converter.name}.`;
      else {
        try {
          const dialled = await dialConverter(this.context, converter, { destination: remote, signal });
          bypass.learn(remote, dialled.serverMultipath);
          reason ??= `The converter ${converter.name} carries it${why ? `. ${why}` : ' over your links.'}`;
          return { carrier: { stream: dialled.stream }, route: 'converter', reason, converter };
        } catch (error) {
          if (!(error instanceof ConverterUnavailable)) throw error;
          why ??= error.message;
        }
      }
    }
    why ??= 'No converter can be reached.';
    // With its emulated links cut, the trial is offline as a laptop would be.
    if (trial && !converters.active) throw new DialError('networkUnreachable', why);
    if (!mayGoDirect) {
      count(this.context, 'dialsBlocked');
      throw new DialError('blocked', `${why} The settings forbid going direct.`);
    }
    count(this.context, 'dialsWithoutConverter');
    const carrier = await direct.dial(remote, {
      signal,
      multipath: this.context.settings().bypass ? { tryVersion0: true } : undefined,
    });
    const bonded = 'stream' in carrier && carrier.stream.protocol !== 'tcp';
    return { carrier, route: bonded ? 'bypass' : 'direct', reason: bonded ? `${why} The server speaks MPTCP.` : why };
  }

  private blocked(): DialError {
    count(this.context, 'dialsBlocked');
    return new DialError('blocked', 'A rule blocks it.');
  }
}

/** RFC 8305 section 4: the families take turns. */
export function interleave(addresses: readonly string[], first: Family): string[] {
  const leading = addresses.filter((address) => familyOf(address) === first);
  const others = addresses.filter((address) => familyOf(address) !== first);
  return addresses.flatMap((_, index) => [leading[index], others[index]]).filter((address) => address !== undefined);
}
