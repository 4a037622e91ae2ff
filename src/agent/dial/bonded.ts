// Dials over all links: through a converter, or by MPTCP straight to a server that speaks it.
import type { Endpoint } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import { dialConverter } from '../converters/convert-dial.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { mayGoDirect, requiresConverter } from '../privacy.ts';
import { unlessAborted } from '../race.ts';
import { Bypass } from './bypass.ts';
import type { Direct } from './direct.ts';
import { ConverterUnavailable } from './failures.ts';
import type { Outbound } from './outbound.ts';

export class BondedDialer {
  private readonly bypass: Bypass;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly converters: ConverterPool,
    private readonly direct: Direct,
  ) {
    this.bypass = new Bypass(context, links, direct);
  }

  /** A rule's `reason` rules bypass out. Rejects with `ConverterUnavailable` if no converter will serve. */
  dial(remote: Endpoint, signal: AbortSignal, reason?: string): Promise<Outbound> {
    return (reason ? undefined : this.dialBypassing(remote, signal)) ?? this.dialConverters(remote, signal, reason);
  }

  /** Undefined unless going straight to the server would use every link that a converter would. */
  private dialBypassing(remote: Endpoint, signal: AbortSignal): Promise<Outbound> | undefined {
    const { active } = this.converters;
    if (!this.context.settings().bypass || !active || requiresConverter(this.context)) return undefined;
    const needsTunnel = (link: Uplink): boolean =>
      link.healthy && (active.reachabilityOn(link.name)?.approach?.mode.transport ?? 'tun') !== 'tun';
    if (this.links.usable.some(needsTunnel)) return undefined;
    return this.bypass.dial(remote, signal, (limited, reason) => this.dialConverters(remote, limited, reason));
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
