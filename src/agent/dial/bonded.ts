// Dials over all links: through a converter, or by MPTCP straight to a server that speaks it.
import type { Endpoint } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { Context } from '../context.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { mayGoDirect, requiresConverter } from '../privacy.ts';
import { race, unlessAborted } from '../race.ts';
import { BypassCache } from './bypass.ts';
import type { Direct } from './direct.ts';
import { ConverterUnavailable, failedWith } from './failures.ts';
import { discard, type Outbound } from './outbound.ts';

/** How long a server that speaks MPTCP has to answer before the converter is tried too. */
const BYPASS_STAGGER_MS = 700;

export class BondedDialer {
  private readonly bypass: BypassCache;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly converters: ConverterPool,
    private readonly direct: Direct,
  ) {
    this.bypass = new BypassCache(context);
  }

  /** A rule's `reason` rules bypass out. Rejects with `ConverterUnavailable` if no converter will serve. */
  dial(remote: Endpoint, signal: AbortSignal, reason?: string): Promise<Outbound> {
    return (reason ? undefined : this.dialBypassing(remote, signal)) ?? this.dialConverters(remote, signal, reason);
  }

  /** Undefined unless the server speaks MPTCP, and going straight to it would use every link that a converter would. */
  private dialBypassing(remote: Endpoint, signal: AbortSignal): Promise<Outbound> | undefined {
    const { links, converters, direct, bypass } = this;
    const version = this.context.settings().bypass ? bypass.versionOf(remote) : undefined;
    if (version === undefined || !converters.active || requiresConverter(this.context)) return undefined;
    const healthy = (): Uplink[] => links.usable.filter((link) => link.healthy);
    const isNative = (link: Uplink): boolean =>
      link.pathTo(remote.address, link.native) !== undefined &&
      (converters.active?.reachabilityOn(link.name)?.approach?.mode.transport ?? 'tun') === 'tun';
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
      return { carrier, remote, route: 'bypass', reason: 'The server speaks MPTCP, so it needs no converter.' };
    };
    const converted = async (limited: AbortSignal): Promise<Outbound> => {
      const outbound = await this.dialConverters(remote, limited, 'The direct path to this MPTCP server did not work.');
      bypass.avoid(remote);
      return outbound;
    };
    return race([straight, converted], {
      clock: this.context.stack,
      signal,
      staggerMs: BYPASS_STAGGER_MS,
      discard: ({ carrier }) => discard(carrier),
      isFinal: (error) => failedWith(error, 'blocked'),
    });
  }

  /** Through the first converter that will serve. */
  private async dialConverters(remote: Endpoint, signal: AbortSignal, reason?: string): Promise<Outbound> {
    const { converters } = this;
    const { lookup } = converters;
    if (lookup) await unlessAborted(lookup, signal);
    if (mayGoDirect(this.context)) this.direct.retestStalled(remote);

    let why = converters.configured ? undefined : converters.absence;
    for (const converter of converters.all) {
      if (!converter.available) why ??= converter.problem;
      else if (mayGoDirect(this.context) && converter.needsBackup)
        why ??= `Only a backup link reaches ${converter.name}.`;
      else {
        try {
          const dialled = await dialConverter(this.context, converter, { destination: remote, signal });
          this.bypass.learn(remote, dialled.serverMultipath);
          reason ??= `The converter ${converter.name} carries it${why ? `. ${why}` : ' over your links.'}`;
          return { carrier: { stream: dialled.stream }, remote, route: 'converter', reason, converter };
        } catch (error) {
          if (!(error instanceof ConverterUnavailable)) throw error;
          why ??= error.message;
        }
      }
    }
    throw new ConverterUnavailable(why ?? 'No converter can be reached.');
  }
}
