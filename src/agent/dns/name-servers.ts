// Decides which name servers hear a question, for the proxy and for capture alike. The system's own do, unless the link
// that leads to them is shown to be at fault. Only then do another link's, and never of a name that is local.
// While encryption is required, the converter's resolver stands in for them all.
import { LRUCache } from 'lru-cache';
import { isLoopback } from '../../config/fields.ts';
import { familyOf } from '../../packet/address.ts';
import { type Context, randomFraction } from '../context.ts';
import { isPublic } from '../dial/rules.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { type Attempt, delay, race, unlessAborted, within } from '../race.ts';
import { type Answer, answers, makeQuery, type Query, readReply, type Reply } from '../../host/dns/message.ts';
import type { NameServer } from '../../host/dns/name-service.ts';
import type { ConverterNames } from './converter-names.ts';
import { PrivateNames } from './private-names.ts';

/** An unanswered question puts its link in doubt after this long. The link is looked at, and tested, at these intervals. */
const DOUBT_AFTER_MS = 250;
const LOOK_EVERY_MS = 125;
const DOUBT_EVERY_MS = 1_000;
const LINK_TEST_TIMEOUT_MS = 2_000;
const OTHER_SERVERS_STAGGER_MS = 250;
const SAME_LINK_STAGGER_MS = 1_000;
/** A resolver on this machine has this long to answer from its own settings, and the longer time to ask over a VPN. */
const STUB_HEAD_START_MS = 30;
const VPN_HEAD_START_MS = 1_500;
const MAX_OTHER_SERVERS = 6;
const MAX_PORTAL_ADDRESSES = 64;
/** Names with no dot, and the domains that mean something on one network only (RFC 6762, RFC 8375, RFC 6303). */
const LOCAL_NAME =
  /^[^.]+$|\.(?:local|localhost|localdomain|lan|internal|home\.arpa|(?:10|168\.192|(?:1[6-9]|2\d|3[01])\.172|254\.169)\.in-addr\.arpa|[cde]\.f\.ip6\.arpa)$/;

/** Tests a link against a converter. */
export interface LinkProbes {
  /** Probes, unless a converter has been heard over the link since then. False if there is none to probe. */
  doubt(link: Uplink, since: number): boolean;
  /** Its probe is overdue, which also sends new connections to the next link. */
  isLate(link: Uplink): boolean;
}

export class NameServers {
  readonly privateNames: PrivateNames;
  private readonly doubtedAt = new WeakMap<Uplink, number>();
  private readonly portalAddresses = new LRUCache<string, Uplink>({ max: MAX_PORTAL_ADDRESSES });

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly probes: LinkProbes,
    private readonly converter: ConverterNames,
  ) {
    this.privateNames = new PrivateNames(context, links);
  }

  /** Asks as the system would. `lookUp` stands in for its servers where they are not all that it knows. */
  ask(query: Query, signal: AbortSignal, lookUp?: Attempt<Answer>): Promise<Answer> {
    const openly: Attempt<Answer> = (limited) => this.askOpenly(query, limited, lookUp);
    if (!this.privateNames.hides(query.name)) return openly(signal);
    if (this.privateNames.goesToVpn(query.name)) return lookUp ? lookUp(signal) : this.askSystemServers(query, signal);
    return this.askPrivately(query, signal, openly).then((answer) =>
      'failed' in answer && answer.failed ? Promise.reject(new Error('The converter could not look it up.')) : answer,
    );
  }

  /**
   * For a query that an application has addressed to `server` over `link`. Once that link is at fault, this gets the
   * reply in its place. `withheld` says that the query itself never left.
   */
  standIn(query: Query, server: string, link: Uplink, withheld: boolean, signal: AbortSignal): Promise<Reply> {
    const openly: Attempt<Reply> = (limited) => this.standInOpenly(query, server, link, withheld, limited);
    return this.privateNames.hides(query.name) ? this.askPrivately(query, signal, openly) : openly(signal);
  }

  /** Asks one link's own servers, over that link alone. */
  askOn(link: Uplink, query: Query, signal: AbortSignal): Promise<Reply> {
    return this.askInTurn(query, this.serversOn(link), SAME_LINK_STAGGER_MS, signal);
  }

  /** The link whose captive portal gave this address, for a name that only it knows. */
  portalOf(address: string): Uplink | undefined {
    return this.portalAddresses.get(address);
  }

  isSystemServer(address: string): boolean {
    const { names, host } = this.context.network;
    if (names.configuration().servers.some((server) => server.address === address)) return true;
    return host.network().interfaces.some(({ dnsServers }) => dnsServers.includes(address));
  }

  private askOpenly(query: Query, signal: AbortSignal, lookUp: Attempt<Answer> | undefined): Promise<Answer> {
    const { servers } = this.context.network.names.configuration();
    const hidden = lookUp !== undefined || servers.every(({ address }) => isLoopback(address));
    const link = hidden ? this.links.systemLink : this.linkTo(servers[0]!);
    const system = lookUp ?? ((limited): Promise<Answer> => this.askSystemServers(query, limited));
    if (!link || !this.mayMove(query.name)) return system(signal);

    // Behind a resolver on this machine, a VPN may have names that only it knows.
    const splitDns = hidden && this.links.anyVpn;
    // Such a resolver is asked even when its link is switched off, but not when a portal would answer for it.
    const intercepted = link.portal !== undefined && this.otherServers(link).length > 0;
    if ((link.barred && !hidden) || (intercepted && !splitDns)) return this.askAround(query, link, servers, signal);
    const around: Attempt<Answer> = async (limited) => {
      await this.untilFault(link, limited);
      if (this.otherServers(link, servers).length === 0) throw new Error('No other link has a name server.');
      if (hidden) await delay(this.context.stack, splitDns ? VPN_HEAD_START_MS : STUB_HEAD_START_MS, limited);
      return this.askAround(query, link, servers, limited);
    };
    // A refusal from servers that can be reached is the system's answer.
    let refused = false;
    const own: Attempt<Answer> = (limited) =>
      system(limited).catch((error: unknown) => {
        refused = link.works;
        throw error;
      });
    return race([own, around], { clock: this.context.stack, signal, staggerMs: 0, isFinal: () => refused });
  }

  private async standInOpenly(
    query: Query,
    server: string,
    link: Uplink,
    withheld: boolean,
    signal: AbortSignal,
  ): Promise<Reply> {
    const addressed = { address: server, interfaceName: link.name };
    if (withheld && (link.works || !this.mayMove(query.name))) return this.exchange(query, addressed, signal);
    if (!this.mayMove(query.name)) return unlessAborted(new Promise<Reply>(() => {}), signal);
    await this.untilFault(link, signal);
    if (link.barred || this.otherServers(link, [addressed]).length > 0) {
      return this.askAround(query, link, [addressed], signal);
    }
    return this.exchange(query, addressed, signal);
  }

  /** Whether another link's servers may ever hear of this name. */
  private mayMove(name: string): boolean {
    const { names, host } = this.context.network;
    if (this.links.fullTunnelVpn !== undefined || LOCAL_NAME.test(name)) return false;
    const domains = host.network().interfaces.flatMap(({ dnsDomains = [], vpn }) =>
      // Any link may ask for all names, but only a VPN's are private.
      dnsDomains.filter((domain) => domain !== '' || vpn),
    );
    const covers = (domain: string): boolean => domain === '' || name === domain || name.endsWith(`.${domain}`);
    return ![...names.configuration().search, ...domains].some(covers);
  }

  /** Undefined for a server on this machine, behind a VPN or on a device that is no link. */
  private linkTo({ address, interfaceName }: NameServer): Uplink | undefined {
    if (interfaceName !== undefined) return this.links.named(interfaceName);
    const route = this.context.network.host.routeTo(address);
    // With its route gone, it is still its link's server.
    if (route.kind === 'none') return this.links.all.find(({ device }) => device?.dnsServers.includes(address));
    return this.links.linkOf(route);
  }

  private askSystemServers(query: Query, signal: AbortSignal): Promise<Reply> {
    const { servers, timeoutMs } = this.context.network.names.configuration();
    const allowed = servers.filter((server) => !this.linkTo(server)?.barred);
    // Servers on different links may know different names, so the first has all the time that the system gives it.
    const alike = new Set(allowed.map((server) => this.linkTo(server))).size === 1 && !this.links.anyVpn;
    return this.askInTurn(query, allowed, alike ? SAME_LINK_STAGGER_MS : timeoutMs, signal);
  }

  /** Goes around a link that is at fault. A portal's own names are still asked of the portal. */
  private async askAround(
    query: Query,
    link: Uplink,
    servers: readonly NameServer[],
    signal: AbortSignal,
  ): Promise<Reply> {
    const portal = link.barred ? undefined : link.portal;
    if (!portal || new URL(portal.url).hostname !== query.name) {
      const reply = await this.askInTurn(query, this.otherServers(link, servers), OTHER_SERVERS_STAGGER_MS, signal);
      if (reply.exists || !portal) return reply;
    }
    return this.askPortal(link, query, signal);
  }

  /** A network hears a name that it lays claim to only if the converter denies it, or a portal hides the converter. */
  private async askPrivately<T>(query: Query, signal: AbortSignal, openly: Attempt<T>): Promise<Reply | T> {
    const portal = this.privateNames.portalOf(query.name);
    if (portal) {
      const isPage = new URL(portal.portal!.url).hostname === query.name;
      const reply = isPage ? undefined : await this.converter.ask(query, signal).catch(() => undefined);
      return reply?.exists && !reply.failed ? reply : this.askPortal(portal, query, signal);
    }
    const reply = await this.converter.ask(query, signal);
    return !reply.exists && !reply.failed && this.privateNames.isClaimed(query.name) ? openly(signal) : reply;
  }

  private async askPortal(link: Uplink, query: Query, signal: AbortSignal): Promise<Reply> {
    const reply = await this.askOn(link, query, signal);
    for (const address of reply.addresses) this.portalAddresses.set(address, link);
    return reply;
  }

  /** A public server that the user chose comes first, since it may filter or be trusted more than a carrier's. */
  private otherServers(faulty: Uplink, wanted: readonly NameServer[] = []): NameServer[] {
    const chosen = wanted.map(({ address }) => address).filter(isPublic);
    return this.links.usable
      .filter((link) => link !== faulty && link.healthy)
      .flatMap((link) => this.serversOn(link, chosen))
      .slice(0, MAX_OTHER_SERVERS);
  }

  private serversOn(link: Uplink, first: readonly string[] = []): NameServer[] {
    const { servers } = this.context.network.names.configuration();
    const own = link.device?.dnsServers ?? [];
    const system = servers.filter((server) => this.linkTo(server) === link || isPublic(server.address));
    const addresses = new Set([...first, ...(own.length > 0 ? own : system.map(({ address }) => address))]);
    const reachable = (address: string): boolean => !isPublic(address) || link.families.includes(familyOf(address));
    return [...addresses].filter(reachable).map((address) => ({ address, interfaceName: link.name }));
  }

  private askInTurn(
    query: Query,
    servers: readonly NameServer[],
    staggerMs: number,
    signal: AbortSignal,
  ): Promise<Reply> {
    if (servers.length === 0) return Promise.reject(new Error('No name server can be asked.'));
    const attempts = servers.map((server): Attempt<Reply> => async (limited) => {
      const reply = await this.exchange(query, server, limited);
      if (reply.failed) throw new Error(`${server.address} could not answer.`);
      return reply;
    });
    return race(attempts, { clock: this.context.stack, signal, staggerMs });
  }

  private async exchange(query: Query, server: NameServer, signal: AbortSignal): Promise<Reply> {
    const reply = readReply(await this.context.network.names.exchange(query.bytes, server, signal));
    if (!reply || !answers(reply, query)) throw new Error(`${server.address} answered another question.`);
    return reply;
  }

  /** Silence alone blames no link, since the name may be the slow one. But it is a reason to test the link. */
  private async untilFault(link: Uplink, signal: AbortSignal): Promise<void> {
    const { stack } = this.context;
    let since = stack.now();
    let wasLate = false;
    for (let waitMs = DOUBT_AFTER_MS; link.works; waitMs = LOOK_EVERY_MS) {
      await delay(stack, waitMs, signal);
      const late = this.probes.isLate(link);
      if (late && wasLate) return;
      wasLate = late;
      if (this.doubt(link, since)) since = stack.now();
    }
  }

  /** False if the link has been tested too lately. */
  private doubt(link: Uplink, since: number): boolean {
    const now = this.context.stack.now();
    if (now < (this.doubtedAt.get(link) ?? -Infinity) + DOUBT_EVERY_MS) return false;
    this.doubtedAt.set(link, now);
    if (!this.probes.doubt(link, since)) void this.testWithoutConverter(link);
    return true;
  }

  /** Every resolver knows the root's servers, and the question gives nothing away. */
  private async testWithoutConverter(link: Uplink): Promise<void> {
    const { stack } = this.context;
    const startedAt = stack.now();
    const isSilent = async (tested: Uplink): Promise<boolean> => {
      let silent = false;
      const ask: Attempt<Reply> = (signal) =>
        this.askOn(tested, makeQuery('', 'NS', randomFraction(this.context)), signal).finally(
          () => (silent = signal.aborted),
        );
      await within(stack, LINK_TEST_TIMEOUT_MS, ask).catch(() => {});
      return silent;
    };
    const other = this.links.usable.find((one) => one !== link && one.healthy && this.serversOn(one).length > 0);
    if (!other || !(await isSilent(link)) || !link.works || (await isSilent(other))) return;
    if (link.directHeardAt < startedAt) this.links.setStalled(link, true);
  }
}
