// The converters in order of preference: from the enrolment, from the settings, and from DNS SRV records.
import { DEFAULT_CONVERTER_PORT } from '../../config/settings.ts';
import { canonicalAddress, type Endpoint, formatEndpoint } from '../../packet/address.ts';
import type { ServiceRecord } from '../../host/dns/message.ts';
import { type Context, randomFraction } from '../context.ts';
import { requiresEncryption } from '../privacy.ts';
import type { Reachability } from './reachability.ts';
import { RemoteConverter, type Credentials } from './remote-converter.ts';
import type { Links } from '../links/links.ts';
import type { Resolver } from '../dns/resolver.ts';
import type { Uplink } from '../links/uplink.ts';

const MAX_SERVICE_RECORDS = 8;
const MAX_ENDPOINTS = 16;
const RESOLVE_AGAIN_MS = 300_000;
/** The same, while a name gave nothing or its converter is down. */
const RESOLVE_SOON_MS = 15_000;

interface Entry {
  readonly name: string;
  readonly endpoints: readonly Endpoint[];
}

/** One entry of the settings, or the enrolment. Its `hosts` may be names. */
interface Source {
  readonly name: string;
  readonly hosts: readonly Endpoint[];
  readonly service?: string;
  readonly enrolled?: boolean;
  entries?: readonly Entry[];
  resolving?: Promise<void>;
  resolvedAt?: number;
}

export interface Enrolled {
  readonly hosts: readonly Endpoint[];
  readonly credentials: Credentials;
}

export class ConverterPool {
  all: readonly RemoteConverter[] = [];
  /** Called after the list has changed. */
  onChange: () => void = () => {};
  private sources: readonly Source[] = [];
  private enrolled: Enrolled | undefined;
  private redundant = false;
  private closed = false;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly resolver: Resolver,
    private readonly onSilence: (reachability: Reachability, converter: RemoteConverter) => void,
  ) {}

  get configured(): boolean {
    return this.sources.length > 0;
  }

  /** Why there is none to turn to, when none is configured. */
  get absence(): string {
    return requiresEncryption(this.context)
      ? 'Encryption is required, and this laptop is not enrolled with a converter.'
      : 'No converter is configured.';
  }

  /** The one that this laptop has joined. */
  get joined(): RemoteConverter | undefined {
    return this.all.find(({ credentials }) => credentials);
  }

  /** Where new connections go. */
  get active(): RemoteConverter | undefined {
    return this.all.find((converter) => converter.available);
  }

  /** Pending while a name is looked up for the first time, unless a converter can serve meanwhile. */
  get lookup(): Promise<unknown> | undefined {
    const first = this.sources.flatMap(({ entries, resolving }) => (!entries && resolving ? [resolving] : []));
    return first.length > 0 && !this.active ? Promise.all(first) : undefined;
  }

  setEnrolled(enrolled: Enrolled | undefined): void {
    this.enrolled = enrolled;
    this.configure();
    // What a converter said of this laptop before may no longer hold.
    for (const converter of this.all) if (!converter.available) converter.forgetHealth();
    this.refresh();
  }

  /** Follows the settings. Converters that stay keep what is known of them. */
  configure(): void {
    // Only an enrolment gives keys.
    const named = requiresEncryption(this.context) ? [] : this.context.settings().converters;
    const wanted = named.map(({ address, port, srv }): Source => {
      if (srv !== undefined) return { name: srv, hosts: [], service: `_convert._tcp.${srv}` };
      const host = { address: address!, port: port ?? DEFAULT_CONVERTER_PORT };
      return { name: formatEndpoint(host), hosts: [host] };
    });
    const hosts = this.enrolled?.hosts ?? [];
    if (hosts[0]) wanted.unshift({ name: formatEndpoint(hosts[0]), hosts, enrolled: true });
    const key = ({ hosts, service, enrolled }: Source): string => JSON.stringify([hosts, service, enrolled]);
    this.sources = wanted.map((source) => this.sources.find((known) => key(known) === key(source)) ?? source);
    for (const source of this.sources) if (isLiteral(source)) source.entries = [{ ...source, endpoints: source.hosts }];
    this.rebuild();
    const redundant = this.context.settings().mode === 'redundant';
    if (redundant !== this.redundant) for (const converter of this.all) converter.announceMode();
    this.redundant = redundant;
  }

  /** Looks names up and probes, as far as either is due. Converters behind the active one are left alone. */
  refresh(): void {
    if (this.closed) return;
    for (const source of this.sources) this.resolveIfDue(source);
    let wanted = true;
    for (const converter of this.all) {
      if (wanted || converter.openConnections > 0) converter.refresh();
      wanted &&= !converter.available;
    }
  }

  /** Something went unanswered on the link. False if there is no converter to test it against. */
  doubt(link: Uplink, since: number): boolean {
    this.refresh();
    const reachability = this.active?.reachabilityOn(link.name);
    reachability?.doubt(since);
    return reachability !== undefined;
  }

  onLinksChanged(): void {
    this.refresh();
    for (const converter of this.all) converter.notify();
  }

  close(): void {
    this.closed = true;
    for (const converter of this.all) converter.stop();
  }

  private resolveIfDue(source: Source): void {
    if (source.resolving || isLiteral(source) || this.links.usable.length === 0) return;
    const { stack } = this.context;
    const serves = this.all.some(({ name, available }) => available && source.entries?.some((e) => e.name === name));
    if (stack.now() < (source.resolvedAt ?? -Infinity) + (serves ? RESOLVE_AGAIN_MS : RESOLVE_SOON_MS)) return;
    source.resolving = this.resolve(source).then((entries) => {
      // A failed look-up says nothing against the addresses that worked.
      const found = entries.some(({ endpoints }) => endpoints.length > 0);
      source.entries = found ? entries : (source.entries ?? [{ name: source.name, endpoints: [] }]);
      source.resolving = undefined;
      source.resolvedAt = stack.now();
      this.rebuild();
    });
  }

  private async resolve({ name, hosts, service }: Source): Promise<Entry[]> {
    if (service === undefined) return [{ name, endpoints: await this.endpointsOf(hosts) }];
    const found = await this.resolver.services(service).catch(() => []);
    const records = orderServices(found, () => randomFraction(this.context));
    // Those in use keep their place, so that each look-up does not move traffic among equals.
    const place = (host: Endpoint): number => this.all.findIndex((known) => known.name === formatEndpoint(host)) >>> 0;
    const targets = records
      .slice(0, MAX_SERVICE_RECORDS)
      .map(({ name: address, port, priority }) => ({ address, port, priority }))
      .sort((a, b) => a.priority - b.priority || place(a) - place(b));
    return Promise.all(
      targets.map(async (host) => ({ name: formatEndpoint(host), endpoints: await this.endpointsOf([host]) })),
    );
  }

  private async endpointsOf(hosts: readonly Endpoint[]): Promise<Endpoint[]> {
    const lists = hosts.map(async ({ address: host, port }) => {
      const literal = canonicalAddress(host);
      const addresses = literal ? [literal] : await this.resolver.resolveConverter(host).catch(() => []);
      return addresses.map((address) => ({ address, port }));
    });
    return (await Promise.all(lists)).flat().slice(0, MAX_ENDPOINTS);
  }

  private rebuild(): void {
    if (this.closed) return;
    const next: RemoteConverter[] = [];
    for (const { entries = [], enrolled } of this.sources) {
      for (const { name, endpoints } of entries) {
        if (next.some((converter) => converter.name === name)) continue;
        const converter =
          this.all.find((known) => known.name === name) ??
          new RemoteConverter(this.context, this.links, name, this.onSilence);
        converter.credentials = enrolled ? this.enrolled?.credentials : undefined;
        converter.setEndpoints(endpoints);
        next.push(converter);
      }
    }
    for (const converter of this.all) if (!next.includes(converter)) converter.stop();
    this.all = next;
    this.refresh();
    this.onChange();
  }
}

function isLiteral({ hosts, service }: Source): boolean {
  return service === undefined && hosts.every(({ address }) => canonicalAddress(address) === address);
}

/** RFC 2782: by priority, and among equals by a draw in proportion to weight. A target of "." offers no service. */
export function orderServices(records: readonly ServiceRecord[], random: () => number): ServiceRecord[] {
  return records
    .filter(({ name, port }) => name !== '' && name !== '.' && port > 0)
    .map((record) => ({ record, draw: -Math.log(1 - random()) / Math.max(record.weight, 0.01) }))
    .sort((a, b) => a.record.priority - b.record.priority || a.draw - b.draw)
    .map(({ record }) => record);
}
