// The one place that decides which way a flow goes, for TCP and UDP, by proxy and under capture. Plait carries a flow
// only where the system itself would have let it out over a link.
import type { HostRoute } from '../../host/host.ts';
import { type Endpoint, familyOf } from '../../packet/address.ts';
import { DialError } from '../../socks/api.ts';
import type { Context } from '../context.ts';
import type { NameServers } from '../dns/name-servers.ts';
import type { Protocol } from '../links/firewall.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import { datagramsMayGoDirect, requiresEncryption } from '../privacy.ts';
import { isLinkScoped, isPublic, Rules } from './rules.ts';

const NEAR_NAME = /(?:^|\.)(?:localhost|local)$/;
/** DNS, and DNS over TLS. */
const NAME_SERVER_PORTS = [53, 853];

export interface Flow extends Endpoint {
  /** The name that led to the address, if it is known. */
  readonly name?: string;
  /** TCP, unless it is given. */
  readonly protocol?: Protocol;
}

/** Each `reason` is a sentence for the user. */
export type Decision =
  | { readonly kind: 'refuse'; readonly error: DialError }
  /** By the system's own routes, as without Plait. */
  | { readonly kind: 'system'; readonly reason: string }
  /** Straight to the server, over this link alone. */
  | { readonly kind: 'link'; readonly link: Uplink; readonly reason: string }
  /** Straight to the server, over the best link that works. */
  | { readonly kind: 'direct'; readonly reason: string }
  /** Over all links. With a `reason`, a rule asks for a converter. */
  | { readonly kind: 'bonded'; readonly reason?: string };

export class Router {
  /** By the user. */
  paused = false;
  private compiled = new Rules([]);

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly nameServers: NameServers,
  ) {}

  /** Whether a `bonded` flow of datagrams that no converter takes may go straight to its server. */
  get mayGoDirect(): boolean {
    return datagramsMayGoDirect(this.context);
  }

  /** Set while new flows go as they would without Plait. */
  get suspension(): { readonly by: 'vpn' | 'user'; readonly reason: string } | undefined {
    const vpn = this.links.fullTunnelVpn;
    if (vpn !== undefined) {
      return { by: 'vpn', reason: `The VPN on ${vpn} carries all traffic, and Plait does not go around it.` };
    }
    return this.paused ? { by: 'user', reason: 'New connections go as they would without Plait.' } : undefined;
  }

  decide(flow: Flow): Decision {
    const route = this.routeOf(flow);
    const rule = this.rules.match(flow);
    if (rule?.route !== 'direct' && this.showsNames(flow, route)) {
      return refuse('blocked', "Encryption is required, so the local network's name server is not asked.");
    }
    const near = this.decideNear(flow, route);
    if (near) return near;
    if (rule?.route === 'block') return refuse('blocked', 'A rule blocks it.');
    const fixed = this.decideBySystem(flow, route) ?? this.decidePortal(flow);
    if (fixed) return fixed;
    if (rule) return { kind: rule.route === 'direct' ? 'direct' : 'bonded', reason: `Rule ${rule.number} says so.` };

    const link = this.links.linkOf(route);
    if (this.mustEncrypt(flow)) return { kind: 'bonded' };
    if (NAME_SERVER_PORTS.includes(flow.port) && this.nameServers.isSystemServer(flow.address)) {
      const reason = "It is the system's name server.";
      return link?.works ? { kind: 'link', link, reason } : { kind: 'direct', reason };
    }
    const routed = route.kind === 'device' && route.specific;
    if ((isPublic(flow.address) && !routed) || this.context.network.converterIsLocal) return { kind: 'bonded' };
    const reason = routed ? 'The system has a route of its own to it.' : 'Its address is private.';
    return link && !link.barred ? { kind: 'link', link, reason } : { kind: 'direct', reason };
  }

  /** For Plait's own connections to a converter, to which neither rules nor a pause apply. */
  leavesByLink(remote: Endpoint): boolean {
    const route = this.routeOf(remote);
    return this.links.linkOf(route) !== undefined || this.lacksOnlyFamily(remote, route);
  }

  /** Whether an open flow that did not start in a VPN must end, because the system would no longer let it out so. */
  mustEnd(remote: Endpoint): boolean {
    const route = this.routeOf(remote);
    if (route.kind === 'device') return this.links.isVpn(route);
    if (route.kind === 'refused') return true;
    // With no route at all, it is waiting for a link.
    return route.kind !== 'local' && (this.links.fullTunnelVpn !== undefined || this.hasDefaultRoute(remote));
  }

  /** Whether the firewall refuses this flow in particular. Behind one that refuses everything, an open flow waits. */
  isForbidden(flow: Flow): boolean {
    const link = this.links.linkOf(this.routeOf(flow));
    return link !== undefined && !link.blocked && !this.links.firewall.permits(link, flow, flow.protocol);
  }

  /** Such a name is not even looked up. */
  blocksName(name: string, port: number): boolean {
    return this.rules.match({ name, port })?.route === 'block' && !NEAR_NAME.test(name);
  }

  /** Whether a rule could block a name for one of its addresses. */
  blocksAddresses(port: number): boolean {
    return this.rules.blocksNetworks(port);
  }

  get rules(): Rules {
    const { rules } = this.context.settings();
    return this.compiled.source === rules ? this.compiled : (this.compiled = new Rules(rules));
  }

  private routeOf({ address, port }: Endpoint): HostRoute {
    return this.context.network.host.routeTo(address, port);
  }

  /** A network can claim any address as its own by DHCP, so only private ones count as the LAN then. */
  private mustEncrypt({ address }: Pick<Endpoint, 'address'>): boolean {
    return requiresEncryption(this.context) && isPublic(address);
  }

  private showsNames({ address, port }: Endpoint, route: HostRoute): boolean {
    if (!requiresEncryption(this.context) || !NAME_SERVER_PORTS.includes(port)) return false;
    return !isPublic(address) && this.links.linkOf(route) !== undefined;
  }

  /** This machine and the LAN, to which no rule applies. */
  private decideNear({ address }: Endpoint, route: HostRoute): Decision | undefined {
    if (route.kind === 'local') return { kind: 'system', reason: 'It is on this machine.' };
    const onLink =
      route.kind === 'device' && route.onLink && !this.links.isVpn(route) && !this.mustEncrypt({ address });
    if (!onLink && !isLinkScoped(address)) return undefined;
    const reason = 'It is on the LAN.';
    const own = this.links.linkOf(route);
    if (this.paused || own?.use !== 'off') return { kind: 'system', reason };
    const link = this.links.usable.find((other) => other.isNeighbour(address));
    return link
      ? { kind: 'link', link, reason }
      : refuse('networkUnreachable', `It is on ${own.name}, which is switched off.`);
  }

  /** What the system's routes and firewall settle, whatever state the links are in. */
  private decideBySystem(remote: Flow, route: HostRoute): Decision | undefined {
    const system = (reason: string): Decision => ({ kind: 'system', reason });
    if (this.links.fullTunnelVpn !== undefined) return system('A VPN carries all traffic.');
    if (this.paused) return system('Plait is paused.');
    if (route.kind === 'refused') return refuse('networkUnreachable', "The system's routes refuse it.");
    if (route.kind === 'device') {
      if (this.links.isVpn(route)) return system(`The system routes it into the VPN on ${route.device}.`);
      if (!this.links.linkOf(route) && !this.mustEncrypt(remote))
        return system(`The system routes it by ${route.device}.`);
    } else if (!this.lacksOnlyFamily(remote, route)) {
      return refuse('networkUnreachable', 'The system has no route to it.');
    }
    // The firewall may drop it, reject it, redirect it or mark it for a VPN. An ordinary socket meets the same fate.
    const link = this.links.linkOf(route) ?? this.links.systemLink;
    if (!link || this.links.firewall.permits(link, remote, remote.protocol)) return undefined;
    const reason = `The firewall does not let it out by ${link.name}.`;
    return this.mustEncrypt(remote) ? refuse('networkUnreachable', reason) : system(reason);
  }

  private decidePortal({ address }: Endpoint): Decision | undefined {
    const named = this.nameServers.portalOf(address);
    const link = this.links.usable.find(
      (one) => one.portal && (one === named || one.portal.addresses.includes(address)),
    );
    return link && { kind: 'link', link, reason: `It is the login page on ${link.name}.` };
  }

  /** A laptop that is online in one family reaches the other through its converter, or through NAT64. */
  private lacksOnlyFamily(remote: Endpoint, route: HostRoute): boolean {
    return route.kind === 'none' && !this.hasDefaultRoute(remote) && this.links.systemLink !== undefined;
  }

  private hasDefaultRoute({ address }: Endpoint): boolean {
    return this.links.systemChoice(familyOf(address)) !== undefined;
  }
}

function refuse(...why: ConstructorParameters<typeof DialError>): Decision {
  return { kind: 'refuse', error: new DialError(...why) };
}
