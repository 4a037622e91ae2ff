// Names to addresses. The system is asked first, then each link's own name servers, so no one link has to work.
import { LRUCache } from 'lru-cache';
import type { Family } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { NameServers, ServiceRecord } from '../api.ts';
import type { Context } from '../context.ts';
import type { Links } from '../links/links.ts';
import { extract } from '../links/nat64.ts';
import { race, unlessAborted, within } from '../race.ts';

const MAX_NAMES = 1_024;
const MAX_ADDRESSES_PER_FAMILY = 8;
/** The system does not tell how long an answer is good for, so it is kept only for a burst of connections. */
const KEEP_MS = 10_000;
/** RFC 8305 section 3: how long one family's answer waits for the other's. */
const RESOLUTION_DELAY_MS = 50;
const SERVER_STAGGER_MS = 250;
const LOOKUP_LIMIT_MS = 10_000;
/** While the system's own link is dead, its resolver is given time only for what it knows by itself. */
const STALLED_LOOKUP_LIMIT_MS = 3_000;
/** Answered by the host itself or by multicast, never by a link's name server. */
const LOCAL_NAME = /^[^.]+$|\.(?:local|localhost)$/;

/** Both reject with a `DialError` if there is no address. */
export interface Lookup {
  /** What is known as soon as it is worth dialling. */
  readonly first: Promise<string[]>;
  readonly all: Promise<string[]>;
}

export class Resolver {
  private readonly cache = new LRUCache<string, { lookup: Lookup; until: number }>({ max: MAX_NAMES });

  constructor(
    private readonly context: Context,
    private readonly links: Links,
  ) {}

  resolve(name: string): Lookup {
    const now = this.context.stack.now();
    const cached = this.cache.get(name);
    if (cached && cached.until > now) return cached.lookup;
    const lookup = this.lookUp(name);
    this.cache.set(name, { lookup, until: now + KEEP_MS });
    lookup.first.catch(() => {});
    lookup.all.catch(() => this.cache.delete(name));
    return lookup;
  }

  services(name: string): Promise<ServiceRecord[]> {
    return this.ask(name, (via) => this.context.network.names.services(name, via));
  }

  forget(): void {
    this.cache.clear();
  }

  /** An address that a link's DNS64 made up stands for an IPv4 one, which every link can be asked to reach. */
  withoutNat64(address: string): string {
    for (const { nat64 } of this.links.usable) {
      const original = nat64 && extract(nat64, address);
      if (original) return original;
    }
    return address;
  }

  private lookUp(name: string): Lookup {
    const { network, stack } = this.context;
    const found = new Set<string>();
    let offer: (addresses: string[]) => void;
    const early = new Promise<string[]>((resolve) => (offer = resolve));
    const query = async (family: Family): Promise<void> => {
      const addresses = await this.ask(name, (via) => network.names.addresses(name, family, via));
      for (const address of addresses.slice(0, MAX_ADDRESSES_PER_FAMILY)) found.add(this.withoutNat64(address));
      if (addresses.length > 0) stack.schedule(RESOLUTION_DELAY_MS, () => offer([...found]));
    };
    const all = Promise.allSettled([query(6), query(4)]).then((results) => {
      if (found.size > 0) return [...found];
      const answered = results.some(({ status }) => status === 'fulfilled');
      throw answered ? new DialError('nameNotFound') : new DialError('hostUnreachable', 'No name server answered.');
    });
    return { first: Promise.race([early, all]), all };
  }

  private ask<T>(name: string, query: (via?: NameServers) => Promise<T[]>): Promise<T[]> {
    const { stack } = this.context;
    const sources = this.sources(name);
    let denied = false;
    const attempts = sources.map((via) => async (signal: AbortSignal) => {
      const records = await unlessAborted(query(via), signal);
      // Only the system knows the hosts file and a VPN's names, so a link's "no such name" does not overrule it.
      if (records.length > 0 || !via || !sources.includes(undefined)) return records;
      denied = true;
      throw new DialError('nameNotFound');
    });
    const limitMs = sources.indexOf(undefined) > 0 ? STALLED_LOOKUP_LIMIT_MS : LOOKUP_LIMIT_MS;
    return within(stack, limitMs, (signal) =>
      race(attempts, { clock: stack, signal, staggerMs: SERVER_STAGGER_MS }),
    ).catch((error: unknown) => (denied ? [] : Promise.reject(error)));
  }

  /** Whom to ask, in order. Undefined stands for the system. */
  private sources(name: string): (NameServers | undefined)[] {
    const { links } = this;
    if (this.context.trial || links.vpn !== undefined || LOCAL_NAME.test(name)) return [undefined];
    const system = links.systemChoice(4) ?? links.systemChoice(6);
    const others = links.usable.filter((link) => link !== system).map((link) => link.nameServers);
    // The system would send its query over a link that may not be used.
    if (system && (system.use === 'off' || system.capped)) return others;
    return system && !system.healthy && others.length > 0 ? [...others, undefined] : [undefined, ...others];
  }
}
