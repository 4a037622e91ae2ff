// The table of PCP mappings (RFC 6887 sections 11.3 and 15): who has which external port, and until when.
import { type MapRequest, type PcpAnswer, pcpError, PcpResult } from '../../convert/pcp.ts';
import { type Endpoint, type Family, familyOf, formatEndpoint } from '../../packet/address.ts';
import type { Stack } from '../../stack/api.ts';
import type { PortRange } from '../../tcp/link.ts';
import type { Client, Dialer } from '../dialer.ts';

const MIN_LIFETIME_S = 120;
const MAX_LIFETIME_S = 86_400;
/** How long a port stays with its last holder, so that nobody else gets the connections meant for it. */
export const RESERVATION_MS = 124 * 60_000;

/** One client's way of asking for mappings, and of being reached. */
export interface Holder {
  readonly client: Client;
  /** What, with the internal port, names one mapping. */
  identify(request: MapRequest): string;
  /** The request's sender is proven, so a new nonce is the same client after a restart. */
  readonly authenticated: boolean;
  /** Takes the internal port as its destination's. */
  readonly dial: Dialer;
}

export interface Mapping {
  readonly external: Endpoint;
  readonly port: number;
  readonly holder: Holder;
}

interface Entry extends Mapping {
  readonly id: string;
  holder: Holder;
  nonce: string;
  expires: number;
  /** Undefined once the mapping has ended and only its port is kept. */
  unlisten: (() => void) | undefined;
  cancelTimer?: () => void;
}

export interface MappingsOptions {
  readonly stack: Pick<Stack, 'now' | 'schedule'>;
  readonly ports: PortRange;
  readonly perClient: number;
  /** The address that this client's mappings get, if the converter has one of the family. */
  addressFor(client: Client, family: Family): string | undefined;
  /** Starts taking connections for a mapping, and returns how to stop. Undefined if its port cannot be had. */
  listen(mapping: Mapping): (() => void) | undefined;
}

export class Mappings {
  private readonly byExternal = new Map<string, Entry>();
  /** No list is longer than `perClient`. */
  private readonly byClient = new Map<string, Entry[]>();
  private readonly byId = new Map<string, Entry>();

  constructor(private readonly options: MappingsOptions) {}

  get active(): Mapping[] {
    return [...this.byId.values()];
  }

  map(holder: Holder, request: MapRequest): PcpAnswer {
    const { stack } = this.options;
    const id = `${holder.identify(request)} ${request.port}`;
    const nonce = Buffer.from(request.nonce).toString('hex');
    let entry = this.byId.get(id);
    if (entry && entry.nonce !== nonce && !holder.authenticated) {
      return { result: PcpResult.notAuthorized, lifetime: Math.ceil((entry.expires - stack.now()) / 1000) };
    }
    if (request.lifetime === 0) {
      if (entry) this.end(entry);
      return { result: PcpResult.success, lifetime: 0 };
    }
    if (entry && request.preferFailure && !suits(entry.external, request.external)) {
      if (entry.nonce === nonce) return pcpError(PcpResult.cannotProvideExternal);
      // The device has restarted with other settings.
      this.end(entry);
      entry = undefined;
    }
    const granted = entry ?? this.create(id, nonce, holder, request);
    if (typeof granted === 'number') return pcpError(granted);

    const lifetime = Math.min(MAX_LIFETIME_S, Math.max(MIN_LIFETIME_S, request.lifetime));
    Object.assign(granted, { holder, nonce, expires: stack.now() + lifetime * 1000 });
    granted.cancelTimer?.();
    granted.cancelTimer = stack.schedule(lifetime * 1000, () => this.end(granted));
    return { result: PcpResult.success, lifetime, external: granted.external };
  }

  endWhere(condition: (mapping: Mapping) => boolean): void {
    for (const entry of this.byId.values()) if (condition(entry)) this.end(entry);
  }

  close(): void {
    this.endWhere(() => true);
    for (const entry of this.byExternal.values()) this.forget(entry);
  }

  private create(id: string, nonce: string, holder: Holder, request: MapRequest): Entry | number {
    const { client } = holder;
    const own = this.byClient.get(client.key) ?? [];
    if (own.filter((entry) => entry.unlisten).length >= this.options.perClient) return PcpResult.userExceededQuota;
    const family = familyOf(request.external.address);
    const address = this.options.addressFor(client, family) ?? this.options.addressFor(client, family === 4 ? 6 : 4);
    if (address === undefined) return PcpResult.networkFailure;

    const previous = own.findLast((entry) => entry.port === request.port)?.external.port;
    for (const port of this.candidates(request, previous)) {
      const external = { address, port };
      if (request.preferFailure && !suits(external, request.external)) break;
      const kept = this.byExternal.get(formatEndpoint(external));
      if (kept && (kept.unlisten || (kept.holder.client.key !== client.key && kept.nonce !== nonce))) continue;
      const entry: Entry = {
        id,
        nonce,
        external,
        port: request.port,
        holder,
        expires: 0,
        unlisten: undefined,
      };
      entry.unlisten = this.options.listen(entry);
      if (!entry.unlisten) continue;
      if (kept) this.forget(kept);
      this.remember(entry);
      return entry;
    }
    return request.preferFailure ? PcpResult.cannotProvideExternal : PcpResult.noResources;
  }

  /** The port that was asked for, the one that the client had before, then the whole range. */
  private *candidates(request: MapRequest, previous: number | undefined): Generator<number> {
    const { first, last } = this.options.ports;
    const asked = request.external.port;
    if (asked >= first && asked <= last) yield asked;
    if (previous !== undefined) yield previous;
    for (let port = first; port <= last; port++) yield port;
  }

  private remember(entry: Entry): void {
    const { key } = entry.holder.client;
    // Kept ports count against the quota, or one client could come to hold the whole range.
    const own = this.byClient.get(key) ?? [];
    if (own.length >= this.options.perClient) this.forget(own.find(({ unlisten }) => !unlisten)!);
    this.byClient.set(key, [...(this.byClient.get(key) ?? []), entry]);
    this.byExternal.set(formatEndpoint(entry.external), entry);
    this.byId.set(entry.id, entry);
  }

  private end(entry: Entry): void {
    entry.unlisten?.();
    entry.unlisten = undefined;
    this.byId.delete(entry.id);
    entry.cancelTimer?.();
    entry.cancelTimer = this.options.stack.schedule(RESERVATION_MS, () => this.forget(entry));
  }

  private forget(entry: Entry): void {
    entry.cancelTimer?.();
    this.byExternal.delete(formatEndpoint(entry.external));
    // A mapping may have changed hands between addresses, so its list is looked for rather than looked up.
    for (const [key, own] of this.byClient) {
      if (!own.includes(entry)) continue;
      if (own.length === 1) this.byClient.delete(key);
      else this.byClient.set(key, own.toSpliced(own.indexOf(entry), 1));
    }
  }
}

function suits(external: Endpoint, suggested: Endpoint): boolean {
  const anyAddress = suggested.address === '0.0.0.0' || suggested.address === '::';
  return external.port === suggested.port && (anyAddress || external.address === suggested.address);
}
