// Names to addresses, as the system would find them: the hosts file, the search domains, and then its name servers.
// It asks those itself, because `getaddrinfo` runs only two look-ups at once and cannot be cancelled.
import { LRUCache } from 'lru-cache';
import type { Family } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import { type Context, randomFraction } from '../context.ts';
import { failedWith } from '../dial/failures.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Attempt, race, unlessAborted, within } from '../race.ts';
import { type Answer, makeQuery, type ServiceRecord } from '../../host/dns/message.ts';
import type { NameServers } from './name-servers.ts';

const MAX_NAMES = 1_024;
const MAX_ADDRESSES_PER_FAMILY = 8;
/** An answer is kept for its time to live, but only as long as a burst of connections takes. */
const MAX_KEEP_MS = 10_000;
/** RFC 8305 section 3: how long one family's answer waits for the other's. */
const RESOLUTION_DELAY_MS = 50;
const LOOKUP_TIMEOUT_MS = 12_000;
const LINK_LOOKUP_TIMEOUT_MS = 3_000;
/** After this long `getaddrinfo` may be stuck behind other names. */
const SYSTEM_QUEUE_MS = 250;
const RECORD_TYPES = { 4: 'A', 6: 'AAAA' } as const;
const NO_SUCH_NAME: Answer = { exists: false, addresses: [], services: [], ttlMs: 0 };
/** RFC 6761 section 6.3. */
const LOCALHOST = /(?:^|\.)localhost$/;

/** Both reject with a `DialError` if there is no address. */
export interface Lookup {
  /** What is known as soon as it is worth dialling. */
  readonly first: Promise<readonly string[]>;
  readonly all: Promise<readonly string[]>;
}

interface Entry {
  readonly lookup: Lookup;
  until: number;
}

export class Resolver {
  private readonly cache = new LRUCache<string, Entry>({ max: MAX_NAMES });

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly servers: NameServers,
  ) {}

  resolve(name: string): Lookup {
    const { stack, network } = this.context;
    const listed = network.names.hosts().addressesOf(name) ?? (LOCALHOST.test(name) ? ['::1', '127.0.0.1'] : undefined);
    if (listed) return { first: Promise.resolve(listed), all: Promise.resolve(listed) };
    const cached = this.cache.get(name);
    if (cached && cached.until > stack.now()) return cached.lookup;
    const keepFor = (ttlMs: number): void => void (entry.until = Math.min(entry.until, stack.now() + ttlMs));
    const entry = { lookup: this.lookUp(name, keepFor), until: stack.now() + MAX_KEEP_MS };
    this.cache.set(name, entry);
    entry.lookup.first.catch(() => {});
    entry.lookup.all.catch(() => keepFor(0));
    return entry.lookup;
  }

  /** For a converter's own name, which is looked up locally even while encryption is required. */
  resolveConverter(name: string): Promise<readonly string[]> {
    this.servers.privateNames.exceptConverter(name);
    return this.resolve(name.toLowerCase()).all;
  }

  /** By one link's own servers alone. It gives no address if they do not answer. */
  async resolveOn(link: Uplink, name: string, families: readonly Family[] = link.families): Promise<string[]> {
    const lists = families.map(async (family) => {
      const ask: Attempt<Answer> = (signal) =>
        this.servers.askOn(link, makeQuery(name, RECORD_TYPES[family], randomFraction(this.context)), signal);
      return (await within(this.context.stack, LINK_LOOKUP_TIMEOUT_MS, ask).catch(() => NO_SUCH_NAME)).addresses;
    });
    return (await Promise.all(lists)).flat();
  }

  async services(name: string): Promise<readonly ServiceRecord[]> {
    const ask: Attempt<Answer> = (signal) =>
      this.servers.ask(makeQuery(name, 'SRV', randomFraction(this.context)), signal);
    return (await within(this.context.stack, LOOKUP_TIMEOUT_MS, ask)).services;
  }

  forget(): void {
    this.cache.clear();
  }

  private lookUp(name: string, keepFor: (ttlMs: number) => void): Lookup {
    const { stack } = this.context;
    const found = new Set<string>();
    let offer: (addresses: string[]) => void;
    const early = new Promise<string[]>((resolve) => (offer = resolve));
    const query = async (family: Family): Promise<void> => {
      const { addresses, ttlMs } = await within(stack, LOOKUP_TIMEOUT_MS, (signal) => this.ask(name, family, signal));
      if (addresses.length === 0) return;
      for (const address of addresses.slice(0, MAX_ADDRESSES_PER_FAMILY)) found.add(this.links.withoutNat64(address));
      keepFor(ttlMs);
      stack.schedule(RESOLUTION_DELAY_MS, () => offer([...found]));
    };
    const all = Promise.allSettled([query(6), query(4)]).then((results) => {
      if (found.size > 0) return [...found];
      const answered = results.some(({ status }) => status === 'fulfilled');
      if (answered) throw new DialError('nameNotFound');
      const reason: unknown = results.find((result) => result.status === 'rejected')?.reason;
      throw failedWith(reason, 'blocked') ? reason : new DialError('hostUnreachable', 'No name server answered.');
    });
    return { first: Promise.race([early, all]), all };
  }

  private async ask(name: string, family: Family, signal: AbortSignal): Promise<Answer> {
    const { stack, network } = this.context;
    const { otherSources } = network.names.configuration();
    const system: Attempt<Answer> = async (limited) => {
      const addresses = await unlessAborted(network.names.lookUp(name, family), limited);
      return { ...NO_SUCH_NAME, exists: addresses.length > 0, addresses, ttlMs: MAX_KEEP_MS };
    };
    const nearby = !name.includes('.') || name.endsWith('.local');
    if (otherSources === 'none' || (otherSources === 'nearby' && !nearby)) return this.search(name, family, signal);

    // The system has the last word, but a name that DNS knows need not wait for its turn there.
    const dns: Attempt<Answer> = async (limited) => {
      const answer = await this.search(name, family, limited);
      if (answer.addresses.length === 0) throw new DialError('nameNotFound');
      return answer;
    };
    const query = makeQuery(name, RECORD_TYPES[family], randomFraction(this.context));
    const first: Attempt<Answer> = (limited) => this.servers.ask(query, limited, system);
    // Only the system knows which names belong to a VPN, or to multicast DNS.
    const onlySystem = name.endsWith('.local') || (otherSources === 'any' && this.links.anyVpn);
    return race(onlySystem ? [first] : [first, dns], { clock: stack, signal, staggerMs: SYSTEM_QUEUE_MS });
  }

  /** resolv.conf(5): the name as it is and under each search domain, until one exists. */
  private async search(name: string, family: Family, signal: AbortSignal): Promise<Answer> {
    const { search, ndots } = this.context.network.names.configuration();
    const extended = search.map((domain) => `${name}.${domain}`);
    const asItIsFirst = name.split('.').length > ndots;
    let failure: unknown;
    for (const candidate of asItIsFirst ? [name, ...extended] : [...extended, name]) {
      try {
        const answer = await this.servers.ask(
          makeQuery(candidate, RECORD_TYPES[family], randomFraction(this.context)),
          signal,
        );
        if (answer.exists) return answer;
      } catch (error) {
        failure ??= error;
        if (signal.aborted) break;
      }
    }
    if (failure) throw failure;
    return NO_SUCH_NAME;
  }
}
