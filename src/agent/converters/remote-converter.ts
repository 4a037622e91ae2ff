// One converter as the agent knows it. Comparing how it answers on each link is also how dead links are found.
import { LRUCache } from 'lru-cache';
import type { ConverterStatus } from '../../control/status.ts';
import { ConvertClient } from '../../convert/client.ts';
import type { Stream } from '../../mptcp/stream.ts';
import { type Endpoint, sameEndpoint } from '../../packet/address.ts';
import type { Link, Path } from '../../tcp/link.ts';
import type { TunnelPath } from '../../transport/udp/api.ts';
import type { Context } from '../context.ts';
import { requiresEncryption } from '../privacy.ts';
import type { Paths } from './exchange.ts';
import type { Links } from '../links/links.ts';
import { Reachability, type ReachabilityOwner } from './reachability.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Approach, NATIVE, UDP } from './dial-modes.ts';

/** Networks whose dial modes are remembered. */
const MAX_NETWORKS = 256;

/** An enrolled device's credentials for its converter. */
export interface Credentials {
  readonly device: { readonly exportedSecret: Uint8Array } | undefined;
  makeCookie(request: Uint8Array): Uint8Array | undefined;
  cookieRefused(): void;
  mayHaveRestarted(): void;
}

export class RemoteConverter implements ReachabilityOwner {
  readonly client: ConvertClient;
  endpoints: readonly Endpoint[] = [];
  credentials: Credentials | undefined;
  /** Dials under way, which want to know of any change. */
  readonly watchers = new Set<() => void>();
  openConnections = 0;
  /** Says which required extensions the last connection could not get. */
  lacking: string | undefined;
  private readonly networks = new LRUCache<string, Reachability>({
    max: MAX_NETWORKS,
    dispose: (reachability) => reachability.stop(),
  });
  private current: readonly Reachability[] = [];
  private currentFor: readonly Uplink[] | undefined;
  private protection: string | undefined;
  private reported: ConverterStatus['state'] = 'unknown';

  /** `onSilence` is told of each link on which a probe is overdue, and again if none is answered at all. */
  constructor(
    private readonly context: Context,
    private readonly links: Links,
    readonly name: string,
    private readonly onSilence: (reachability: Reachability, converter: RemoteConverter) => void,
  ) {
    this.client = new ConvertClient({
      now: () => context.stack.now(),
      fillRandom: (bytes) => context.fillRandom(bytes),
      redundant: () => context.settings().mode === 'redundant',
      deviceCookie: (binding) => this.credentials?.makeCookie(binding()),
    });
  }

  /** One for each usable link, in the links' order. */
  get reachabilities(): readonly Reachability[] {
    const { usable } = this.links;
    if (usable === this.currentFor) return this.current;
    const reachabilities = usable.map((link) => this.remembered(link));
    for (const reachability of this.current) if (!reachabilities.includes(reachability)) reachability.stop();
    this.currentFor = usable;
    return (this.current = reachabilities);
  }

  /** Whether all that the UDP transport carries to it is encrypted. */
  get encrypts(): boolean {
    return this.credentials !== undefined && this.links.transports.encrypts;
  }

  get available(): boolean {
    return this.client.backOffMs === 0 && this.reachabilities.some((reachability) => reachability.viable);
  }

  get state(): ConverterStatus['state'] {
    if (this.reachabilities.length === 0 || this.links.fullTunnelVpn !== undefined) return 'unknown';
    if (!this.available) return 'down';
    return this.reachabilities.some(({ viable, heardAt }) => viable && heardAt > -Infinity) ? 'up' : 'unknown';
  }

  /** Why it is down, as a sentence. */
  get problem(): string | undefined {
    const { reachabilities, name } = this;
    if (this.state !== 'down') return undefined;
    if (this.client.backOffMs > 0) {
      return `${name} has asked for a pause of ${Math.ceil(this.client.backOffMs / 1000)} s.`;
    }
    if (requiresEncryption(this.context) && !this.encrypts) return `${name} has not offered encryption.`;
    if (this.endpoints.length === 0) return `${name} has no address in the DNS.`;
    if (this.behindVpn) return `The system routes ${name} into a VPN, and Plait does not go around that.`;
    if (reachabilities.some(({ state }) => state === 'denied')) {
      const addresses = [...new Set(reachabilities.flatMap(({ seenAs }) => seenAs ?? []))].join(' and ');
      return `${name} does not serve this laptop${addresses && `, which it sees at ${addresses}`}.`;
    }
    if (reachabilities.some(({ refused }) => refused)) return `${name} refuses connections: no converter runs there.`;
    if (reachabilities.some(({ obstacles }) => obstacles.length > 0)) return `The network interferes with ${name}.`;
    return reachabilities.some(({ approach }) => approach)
      ? `${name} does not answer.`
      : `No link has a path to ${name}.`;
  }

  /** Every active link works but cannot use this converter, so that only a backup's data could be spent on it. */
  get needsBackup(): boolean {
    return this.reachabilities.every(({ link, viable, state, lostAt }) => {
      if (link.role !== 'active') return true;
      return !viable && link.healthy && (state !== 'unreachable' || link.directHeardAt > lostAt);
    });
  }

  get behindVpn(): boolean {
    return this.endpoints.length > 0 && !this.endpoints.some((endpoint) => this.mayDial(endpoint));
  }

  mayDial(endpoint: Endpoint): boolean {
    const { links } = this;
    return this.endpoints.includes(endpoint) && links.fullTunnelVpn === undefined && !links.entersVpn(endpoint.address);
  }

  readonly reachabilityOn = (name: string): Reachability | undefined =>
    this.reachabilities.find(({ link }) => link.name === name);

  /** The link's paths whose tunnels may lead to this converter. */
  tunnelPaths(link: Uplink): readonly TunnelPath[] {
    if (this.encrypts) return link.sealed;
    return requiresEncryption(this.context) ? [] : link.udp;
  }

  nativePaths(link: Uplink): readonly Path[] {
    return requiresEncryption(this.context) ? [] : link.native;
  }

  setEndpoints(endpoints: readonly Endpoint[]): void {
    const former = this.endpoints;
    this.endpoints = endpoints.map((endpoint) => former.find((known) => sameEndpoint(known, endpoint)) ?? endpoint);
    if (this.endpoints.some((endpoint) => !former.includes(endpoint))) this.forgetHealth();
  }

  forgetHealth(): void {
    for (const reachability of this.reachabilities) reachability.forgetHealth();
  }

  refresh(): void {
    // What was learned over other paths says nothing of these.
    const protection = `${this.encrypts} ${requiresEncryption(this.context)}`;
    if (protection !== (this.protection ?? protection)) this.forgetHealth();
    this.protection = protection;
    for (const reachability of this.reachabilities) reachability.refresh();
  }

  noteLacking(extensions: readonly string[]): string | undefined {
    const names = extensions.map((name) => `"${name}"`).join(', ');
    const text = names ? `The settings require ${names}, which could not be agreed with ${this.name}.` : undefined;
    if (text && text !== this.lacking) this.context.events.add('warning', 'converter', text);
    return (this.lacking = text);
  }

  /** The converter schedules downloads, and any request tells it the mode for all of our connections. */
  announceMode(): void {
    const reachability =
      this.openConnections > 0 && this.client.isPlait ? this.reachabilities.find(({ viable }) => viable) : undefined;
    reachability?.stop();
    reachability?.check();
  }

  /** Tells the dials under way that the links have changed. */
  notify(): void {
    for (const watcher of this.watchers) watcher();
    const { state } = this;
    if (state === this.reported || state === 'unknown') return;
    const { events } = this.context;
    if (state === 'down') events.add('warning', 'converter', this.problem!);
    else events.add('info', 'converter', `The converter ${this.name} answers.`);
    if (this.reported === 'down') this.credentials?.mayHaveRestarted();
    this.reported = state;
  }

  stop(): void {
    for (const reachability of this.current) reachability.stop();
  }

  onReachabilityChange(reachability: Reachability, modeChanged: boolean): void {
    const { link, state } = reachability;
    if (modeChanged) this.context.stack.pathsChanged();
    if (state === 'denied') this.credentials?.cookieRefused();
    if (state === 'late' || state === 'unreachable') this.onSilence(reachability, this);
    if (state === 'working' || state === 'denied') this.links.noteAnswer(link);
    this.findStalledLinks();
    this.notify();
  }

  /** For one connection that starts with `first`: its paths, as links come and go and their dial modes change. */
  pathsFor(first: Approach): Paths {
    // A subflow inside UDP is not given up merely because native MPTCP has begun to work.
    const tunnelled = first.mode === UDP ? [first.path.link.name] : [];
    return (stream) => {
      const { reachabilities } = this;
      if (first.mode.transport === 'tcp' || (stream?.state === 'open' && stream.protocol === 'tcp')) {
        const allowed = ({ link }: Reachability): boolean =>
          [...this.nativePaths(link), ...this.tunnelPaths(link)].includes(first.path);
        return reachabilities.some(allowed) ? [first.path] : [];
      }
      const all: Path[] = [];
      for (const reachability of reachabilities) {
        const { link, approach, udpFailed } = reachability;
        const known = tunnelled.includes(link.name);
        const moved = approach?.mode === UDP && (known || !worksNatively(stream, reachability));
        const [native, tunnels] = [this.nativePaths(link), this.tunnelPaths(link)];
        const udp = moved || native.length === 0 || (known && !udpFailed && tunnels.length > 0);
        if (udp && !known) tunnelled.push(link.name);
        const paths: readonly Path[] = udp ? tunnels : native;
        const best = paths.includes(first.path) ? first.path : approach?.path;
        if (best && paths.includes(best)) all.push(best);
        for (const path of paths) if (path !== best) all.push(path);
        // Until a join works, the converter may have fallen back, and then only the first subflow can go on.
        if (udp && native.includes(first.path) && hasOnlyFirstSubflow(stream)) all.push(first.path);
      }
      return all;
    };
  }

  private remembered(link: Uplink): Reachability {
    const key = `${link.name} ${link.device?.networkId}`;
    let reachability = this.networks.get(key);
    if (reachability?.link !== link)
      this.networks.set(key, (reachability = new Reachability(this.context, this, link)));
    return reachability;
  }

  /** Silence blames a link only if another link, which worked all along, has heard the converter since. */
  private findStalledLinks(): void {
    for (const silent of this.reachabilities) {
      const { link, checkedAt } = silent;
      if (silent.state !== 'unreachable' || link.stalled || link.directHeardAt > silent.lostAt) continue;
      const others = this.reachabilities.filter(({ state }) => state === 'working');
      const answering = others.find(({ heardAt }) => heardAt > checkedAt);
      if (!answering) others[0]?.check();
      else if (answering.recoveredAt > checkedAt) silent.check();
      else if (!silent.probing) this.links.setStalled(link, true);
    }
  }
}

/** A subflow that works is better evidence than a probe that went unanswered. */
function worksNatively(stream: Stream | undefined, reachability: Reachability): boolean {
  if (!stream || reachability.bars(NATIVE)) return false;
  const isNative = (link: Link): boolean => reachability.link.native.some((path) => path.link === link);
  return stream.subflows().some(({ link, state }) => isNative(link) && (state === 'active' || state === 'backup'));
}

function hasOnlyFirstSubflow(stream: Stream | undefined): boolean {
  const [first, ...joins] = stream?.subflows() ?? [];
  return first?.local === stream?.local && joins.every(({ state }) => state === 'connecting');
}
