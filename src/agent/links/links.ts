// The laptop's links. On any event it reads the host and the settings again, and acts on what differs. Other parts
// report what they see of a link here, and only this one changes a link's health or role.
import { resolveLink } from '../../config/link-settings.ts';
import type { HostInterface, HostRoute } from '../../host/host.ts';
import { serially } from '../../host/serially.ts';
import { type Endpoint, type Family, familyOf } from '../../packet/address.ts';
import type { Path } from '../../tcp/link.ts';
import { type Context, count } from '../context.ts';
import { LinkFirewall } from './firewall.ts';
import { byPreference, chooseRoles } from './link-policy.ts';
import { extract, findPrefix, IPV4_ONLY_NAME } from '../../packet/nat64.ts';
import { Transports } from './transports.ts';
import { Uplink } from './uplink.ts';

const MAX_LINKS = 128;

export class Links {
  readonly transports: Transports;
  readonly firewall: LinkFirewall;
  /** Those that may carry traffic now, best first. */
  usable: readonly Uplink[] = [];
  /** The VPN device that the system sends all Internet traffic into. */
  fullTunnelVpn: string | undefined;
  /** Called after roles, paths or health have changed. */
  onChange: () => void = () => {};
  private readonly byName = new Map<string, Uplink>();
  private readonly attachments = new Map<Uplink, string>();
  private readonly inOrder = serially();
  private appliedPaths: readonly Path[] = [];
  private pendingSync: Promise<void> | undefined;
  private started = false;
  private closed = false;

  /** `resolveOn` asks a link's own name servers for a name's IPv6 addresses. */
  constructor(
    private readonly context: Context,
    private readonly resolveOn: (link: Uplink, name: string) => Promise<string[]>,
  ) {
    this.transports = new Transports(context, () => void this.sync());
    this.firewall = new LinkFirewall(context, this.transports);
  }

  get all(): Uplink[] {
    return [...this.byName.values()];
  }

  named(name: string): Uplink | undefined {
    return this.byName.get(name);
  }

  /** The link that the system's own routes would choose. */
  systemChoice(family: Family): Uplink | undefined {
    let best: HostInterface | undefined;
    for (const device of this.context.network.host.network().interfaces) {
      if (device.carrier && device.defaultRoutes.includes(family) && device.metric < (best?.metric ?? Infinity)) {
        best = device;
      }
    }
    return best && this.byName.get(best.name);
  }

  /** The link that the system's Internet traffic takes. */
  get systemLink(): Uplink | undefined {
    return this.systemChoice(4) ?? this.systemChoice(6);
  }

  get anyVpn(): boolean {
    const { interfaces } = this.context.network.host.network();
    return (
      this.fullTunnelVpn !== undefined ||
      interfaces.some(({ name, vpn, carrier }) => vpn && carrier && !this.byName.has(name))
    );
  }

  /** The link that a route leaves by, unless it leads into a VPN. */
  linkOf(route: HostRoute): Uplink | undefined {
    return route.kind === 'device' && !this.isVpn(route) ? this.byName.get(route.device) : undefined;
  }

  /** A tunnel that the settings name as a link is one. */
  isVpn(route: HostRoute): boolean {
    return route.kind === 'device' && route.vpn && !this.byName.get(route.device)?.device?.vpn;
  }

  entersVpn(address: string): boolean {
    return this.isVpn(this.context.network.host.routeTo(address));
  }

  /** An address that a link's DNS64 made up stands for an IPv4 one, which every link can be asked to reach. */
  withoutNat64(address: string): string {
    for (const { nat64 } of this.usable) {
      const original = nat64 && extract(nat64, address);
      if (original) return original;
    }
    return address;
  }

  nativePaths(): Path[] {
    return this.usable.flatMap((link) => link.native);
  }

  /** What must stop, stops before this returns. The promise is for new paths. */
  update(): Promise<void> {
    if (this.closed) return Promise.resolve();
    this.readHost();
    this.apply();
    this.started = true;
    return this.sync();
  }

  /** After sleep, any link may be on another network, though its name and address are the same. */
  forgetNetworks(): void {
    for (const link of this.byName.values()) this.forgetNetwork(link);
  }

  /** A server has answered a direct connection on the link. */
  noteDirectAnswer(link: Uplink): void {
    link.directHeardAt = this.context.stack.now();
  }

  setDoubted(link: Uplink, doubted: boolean): void {
    link.doubted = doubted;
  }

  /** It takes effect at the next `update`. */
  setCapped(link: Uplink, period: Uplink['capped']): void {
    link.capped = period;
  }

  /** A converter has answered on the link, so it has no portal and is not stalled. */
  noteAnswer(link: Uplink): void {
    this.setPortal(link, undefined);
    this.setStalled(link, false);
  }

  setPortal(link: Uplink, portal: Uplink['portal']): void {
    const changed = (portal === undefined) !== (link.portal === undefined);
    link.portal = portal;
    if (!changed) return;
    const { events } = this.context;
    if (portal) {
      count(this.context, 'portals');
      events.add('warning', 'portal', `The network on ${link.name} wants you to log in.`, link.name);
    } else events.add('info', 'portal', `The login page on ${link.name} is out of the way.`, link.name);
    this.apply();
  }

  setStalled(link: Uplink, stalled: boolean): void {
    link.doubted = false;
    if (link.stalled === stalled || (stalled && link.blocked)) return;
    link.stalled = stalled;
    const { events } = this.context;
    if (stalled) {
      count(this.context, 'linkStalls');
      const other = this.usable.find((candidate) => candidate.healthy);
      const text = `${link.name} has stopped passing traffic.${other ? ` ${other.name} carries it now.` : ''}`;
      events.add('warning', 'failover', text, link.name);
    } else events.add('info', 'failover', `${link.name} passes traffic again.`, link.name);
    this.apply();
  }

  /** No event tells of a change in the firewall. While a VPN carries everything, a link has no need to pass it. */
  followFirewall(converters: readonly Endpoint[]): void {
    for (const link of this.usable) {
      const blocked = this.fullTunnelVpn === undefined && this.firewall.blocks(link, converters);
      if (blocked === link.blocked) continue;
      link.blocked = blocked;
      const text = `The firewall ${blocked ? 'lets nothing out by' : 'no longer blocks'} ${link.name}.`;
      this.context.events.add(blocked ? 'warning' : 'info', 'link', text, link.name);
      if (!blocked) this.forgetNetwork(link);
      this.apply();
    }
  }

  setWeak(link: Uplink, weak: boolean): void {
    const [former] = this.usable;
    link.weak = weak;
    this.apply();
    const { events } = this.context;
    if (!weak) return events.add('info', 'failover', `${link.name} is fast enough again.`, link.name);
    count(this.context, 'weakLinks');
    const [next] = this.usable;
    const outcome = next && next !== former ? ` ${next.name} carries the traffic now.` : '';
    events.add('warning', 'failover', `${link.name} has become too slow.${outcome}`, link.name);
  }

  forgetWeakness(link: Uplink): void {
    if (!link.weak) return;
    link.weak = false;
    this.apply();
  }

  /** Works the roles out again, and tells the stack of any change. */
  apply(): void {
    if (this.closed) return;
    const { mode, trustedLinks } = this.context.settings();
    const roles = chooseRoles(this.all, mode);
    this.usable = [...roles.keys()];
    for (const link of this.byName.values()) link.role = roles.get(link) ?? 'unused';
    const paths: Path[] = [];
    let flagsChanged = false;
    for (const link of this.usable) {
      for (const path of link.paths) {
        const backup = link.role === 'backup';
        const trusted = trustedLinks.includes(link.name);
        flagsChanged ||= path.backup !== backup || path.suspect !== !link.healthy || path.trusted !== trusted;
        Object.assign(path, { backup, suspect: !link.healthy, trusted });
        paths.push(path);
      }
    }
    const same = paths.length === this.appliedPaths.length && paths.every((path, i) => path === this.appliedPaths[i]);
    this.appliedPaths = paths;
    if (flagsChanged || !same) this.context.stack.pathsChanged();
    for (const link of this.byName.values()) {
      if (link.barred) link.closeSockets();
    }
    this.onChange();
  }

  async close(): Promise<void> {
    this.closed = true;
    this.usable = [];
    for (const link of this.byName.values()) link.closeSockets();
    await this.inOrder(() => this.transports.close());
  }

  private sync(): Promise<void> {
    return (this.pendingSync ??= this.inOrder(async () => {
      this.pendingSync = undefined;
      await this.transports.sync(this.all);
      this.apply();
    }));
  }

  private readHost(): void {
    const { interfaces, fullTunnelVpn } = this.context.network.host.network();
    const settings = this.context.settings();
    const named = new Set(Object.keys(settings.links));
    const devices = new Map(interfaces.map((device) => [device.name, device]));
    const wanted = new Set(named);
    for (const device of interfaces) {
      const known = this.byName.has(device.name);
      const plausible = known || device.defaultRoutes.length > 0 || !['ethernet', 'other'].includes(device.kind);
      if (plausible && !device.virtual && !device.vpn && wanted.size < MAX_LINKS) wanted.add(device.name);
    }
    for (const name of wanted) if (!this.byName.has(name)) this.byName.set(name, new Uplink(name));
    this.noteVpn(fullTunnelVpn !== undefined && named.has(fullTunnelVpn) ? undefined : fullTunnelVpn);
    for (const link of this.all.sort(byPreference)) {
      const wasConnected = link.families.length > 0;
      const formerUse = link.use;
      link.device = wanted.has(link.name) ? devices.get(link.name) : undefined;
      link.everPresent ||= link.device !== undefined;
      Object.assign(link, resolveLink(settings, this.context.origins(), link.name, link.detectedKind));
      this.report(link, wasConnected, formerUse);
      this.noteAttachment(link);
      if (wanted.has(link.name)) continue;
      this.byName.delete(link.name);
      this.attachments.delete(link);
    }
  }

  private noteVpn(vpn: string | undefined): void {
    if (vpn === this.fullTunnelVpn) return;
    this.fullTunnelVpn = vpn;
    const text = vpn ? `Plait is paused while the VPN on ${vpn} is up.` : 'The VPN is down, so Plait has resumed.';
    this.context.events.add('info', 'network', text);
  }

  private report(link: Uplink, wasConnected: boolean, formerUse: string): void {
    const { events } = this.context;
    const { name, use } = link;
    const connected = link.families.length > 0;
    if (!this.started) return;
    if (use !== formerUse) events.add('info', 'link', `${name} is now ${use === 'backup' ? 'a backup' : use}.`, name);
    if (connected && !wasConnected) events.add('info', 'link', `${name} is connected.`, name);
    if (wasConnected && !connected) events.add('warning', 'link', `${name} is disconnected.`, name);
  }

  private noteAttachment(link: Uplink): void {
    const { device, families } = link;
    const sources = families.map((family) => device?.addresses.find(({ address }) => familyOf(address) === family));
    const permitted = !link.barred && this.fullTunnelVpn === undefined;
    const attachment = JSON.stringify([permitted, device?.networkId, sources, device?.defaultRoutes.length === 0]);
    if (this.attachments.get(link) === attachment) return;
    this.attachments.set(link, attachment);
    this.forgetNetwork(link);
    link.nat64 = undefined;
    if (permitted && families.length === 1 && families[0] === 6) void this.discoverNat64(link, attachment);
  }

  private forgetNetwork(link: Uplink): void {
    link.epoch++;
    Object.assign(link, { stalled: false, weak: false, doubted: false, portal: undefined, directHeardAt: -Infinity });
    for (const path of link.paths) this.context.stack.forgetLink(path.link);
  }

  private async discoverNat64(link: Uplink, attachment: string): Promise<void> {
    const { events, stack } = this.context;
    const prefix = findPrefix(await this.resolveOn(link, IPV4_ONLY_NAME));
    if (!prefix || this.attachments.get(link) !== attachment) return;
    link.nat64 = prefix;
    link.epoch++;
    events.add('info', 'network', `${link.name} has only IPv6, and reaches IPv4 through NAT64.`, link.name);
    stack.pathsChanged();
    this.apply();
  }
}
