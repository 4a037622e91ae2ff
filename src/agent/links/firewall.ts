// What the host's firewall allows on each link. Plait's tunnels and steering would otherwise carry flows past it.
import { type HostFirewall, STAND_INS } from '../../host/host.ts';
import type { Endpoint } from '../../packet/address.ts';
import type { Context } from '../context.ts';
import { requiresEncryption } from '../privacy.ts';
import type { Transports } from './transports.ts';
import type { Uplink } from './uplink.ts';

export type Protocol = 'tcp' | 'udp';

/** A firewall that allows anything allows this. */
const HTTPS_PORT = 443;

export class LinkFirewall {
  constructor(
    private readonly context: Context,
    private readonly transports: Pick<Transports, 'tun'>,
  ) {}

  /** Whether a program here could open this flow by the link. True where that cannot be asked. */
  permits(link: Uplink, remote: Endpoint, protocol: Protocol = 'tcp'): boolean {
    const { device } = link;
    const address = link.dialled(remote.address);
    const firewall = this.firewallOf(link);
    if (!device || !firewall || address === undefined) return !link.blocked;
    const asked = { address, port: remote.port };
    // Unless the link is steered, a question about TCP puts a packet on it.
    const silent = link.barred && link.native.length === 0;
    if (protocol === 'udp' || silent) return firewall.permitsUdp(asked, device);
    return firewall.permitsTcp(asked, device, requiresEncryption(this.context));
  }

  /** Whether it lets nothing out by the link, to the Internet or to a converter, as a VPN's kill switch does. */
  blocks(link: Uplink, converters: readonly Endpoint[]): boolean {
    const internet = link.families.map((family) => ({ address: STAND_INS[family], port: HTTPS_PORT }));
    return this.refusesAll(link, [...internet, ...converters]);
  }

  /** By UDP and TCP alike, of those that the link leads to. */
  refusesAll(link: Uplink, remotes: readonly Endpoint[]): boolean {
    const reached = remotes.filter(({ address }) => link.dialled(address) !== undefined);
    return (
      reached.length > 0 && !reached.some((remote) => this.permits(link, remote, 'udp') || this.permits(link, remote))
    );
  }

  private firewallOf(link: Uplink): HostFirewall | undefined {
    const steered = link.native.length > 0 ? this.transports.tun?.firewall : undefined;
    return steered ?? this.context.network.host.firewall;
  }
}
