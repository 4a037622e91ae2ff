// The agent's datagram sessions: one for each converter, or node behind a balancer, that carries a flow.
import { createCounters } from '../../datagram/session.ts';
import { formatEndpoint } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import type { ConverterPool } from '../converters/converter-pool.ts';
import type { Links } from '../links/links.ts';
import { ConverterSession, type SessionEvents } from './converter-session.ts';

export class Sessions {
  private readonly totals = createCounters();
  private readonly byKey = new Map<string, ConverterSession>();
  private saved = 0;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly converters: ConverterPool,
    private readonly events: SessionEvents,
  ) {}

  get all(): Iterable<[key: string, session: ConverterSession]> {
    return this.byKey;
  }

  get counters(): Record<string, number> {
    return {
      ...this.totals,
      datagramsSaved: [...this.byKey.values()].reduce((sum, one) => sum + one.saved, this.saved),
    };
  }

  /** Where a new flow should go, or why no converter will take it. */
  choose(mayGoDirect: boolean): [key: string, session: ConverterSession] | string {
    const { converters } = this;
    let why = converters.configured ? undefined : converters.absence;
    for (const converter of converters.all) {
      const offer = converter.client.datagramOffer;
      if (!converter.available) why ??= converter.problem;
      else if (mayGoDirect && converter.needsBackup) why ??= `Only a backup link reaches ${converter.name}.`;
      else if (!offer) why ??= `The converter ${converter.name} carries no UDP.`;
      else {
        const key = [converter.name, ...offer.node.map(formatEndpoint)].join(' ');
        const session =
          this.byKey.get(key) ??
          new ConverterSession(this.context, this.links, converter, offer, this.totals, this.events);
        this.byKey.set(key, session);
        if (session.open) return [key, session];
        why ??= `The converter ${converter.name} takes no more UDP for now.`;
      }
    }
    return why ?? 'No converter can be reached.';
  }

  flush(): void {
    for (const { session } of this.byKey.values()) session.flush();
  }

  followChanges(): void {
    this.closeIf(({ converter }) => !this.converters.all.includes(converter));
    for (const session of this.byKey.values()) session.followLinks();
  }

  closeIf(test: (session: ConverterSession) => boolean): void {
    for (const [key, session] of this.byKey) {
      if (!test(session)) continue;
      this.byKey.delete(key);
      this.saved += session.saved;
      session.close();
    }
  }
}
