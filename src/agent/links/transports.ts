// Keeps each link's paths, native and UDP, in step with the host's interfaces.
import type { HelperStatus } from '../../control/status.ts';
import type { HostInterface, Privilege } from '../../host/host.ts';
import { messageOf } from '../../host/text.ts';
import { familyOf } from '../../packet/address.ts';
import type { AgentTun } from '../../transport/tun.ts';
import type { Encryption, TunnelPath, UdpPath } from '../../transport/udp/api.ts';
import type { Context } from '../context.ts';
import { requiresEncryption } from '../privacy.ts';
import { mayCarry } from './link-policy.ts';
import type { Uplink } from './uplink.ts';

const REOPEN_DELAYS_MS = [500, 1_000, 2_000, 4_000, 8_000, 15_000, 15_000, 15_000, 60_000];
const SETUP_WOULD_ADD =
  '"plait setup" would add native MPTCP, which also reaches other converters and MPTCP servers, and capture.';

/** What an enrolment gives for encrypted tunnels. */
export type TunnelKeys = Pick<Encryption, 'keys' | 'onRefused'>;

export class Transports {
  /** They take effect at the next `sync`. */
  tunnelKeys: TunnelKeys | undefined;
  /** Whether the links' `sealed` paths stand in for their `udp` ones, toward the enrolled converter. */
  encrypts = false;
  tun: AgentTun | undefined;
  /** Why the TUN device could not be had, though the privilege seemed to be there. */
  problem: string | undefined;
  private privilege: Privilege = 'none';
  private wantsTun = true;
  private reopenings = 0;
  private cancelReopen: (() => void) | undefined;
  private unwatchPrivilege: (() => void) | undefined;
  private closed = false;
  private readonly udpPaths = new Map<string, UdpPath>();
  private readonly closedCounters: Record<string, number> = {};

  /** `requestSync` leads to a call of `sync`. Calls of `sync` and `close` must not overlap. */
  constructor(
    private readonly context: Context,
    private readonly requestSync: () => void,
  ) {}

  get helper(): HelperStatus {
    if (!this.context.network.openTun) return { state: 'unsupported' };
    return this.tun ? { state: this.privilege } : { state: 'none', wouldAdd: SETUP_WOULD_ADD };
  }

  get counters(): Record<string, number> {
    const totals = { ...this.closedCounters };
    for (const { counters } of this.udpPaths.values()) addCounters(totals, counters);
    return totals;
  }

  /** Makes the next `sync` look for the privilege again. */
  retryTun(): void {
    this.wantsTun = true;
  }

  async sync(links: readonly Uplink[]): Promise<void> {
    if (this.closed) return;
    if (this.wantsTun && !this.tun) await this.openTun();
    await this.syncNative(links);
    await this.syncUdp(links);
  }

  async close(): Promise<void> {
    this.closed = true;
    this.cancelReopen?.();
    this.unwatchPrivilege?.();
    for (const udp of this.udpPaths.values()) udp.close();
    await this.tun?.close();
  }

  private async openTun(): Promise<void> {
    const { network, events } = this.context;
    this.wantsTun = false;
    if (!network.openTun) return;
    this.unwatchPrivilege ??= network.host.watchPrivilege?.(() => this.reopen());
    try {
      this.privilege = await network.host.privilege();
      if (this.privilege !== 'none') this.tun = await network.openTun((error) => this.onTunLost(error));
    } catch (error) {
      if (this.problem !== messageOf(error)) events.add('warning', 'agent', messageOf(error));
      this.problem = messageOf(error);
    }
    if (this.tun) {
      if (this.problem) events.add('info', 'agent', 'Native MPTCP is available again.');
      this.problem = undefined;
      this.reopenings = 0;
    } else if (this.reopenings > 0) this.reopenLater();
  }

  private onTunLost(error: Error): void {
    this.tun = undefined;
    this.problem = messageOf(error);
    this.context.events.add('warning', 'agent', `Native MPTCP and capture have stopped. ${this.problem}`);
    this.reopenLater();
    this.requestSync();
  }

  private reopenLater(): void {
    const delayMs = REOPEN_DELAYS_MS[this.reopenings++];
    this.cancelReopen?.();
    if (delayMs === undefined || this.closed) return;
    this.cancelReopen = this.context.stack.schedule(delayMs, () => this.reopen());
  }

  private reopen(): void {
    this.retryTun();
    this.requestSync();
  }

  private async syncNative(links: readonly Uplink[]): Promise<void> {
    // A link that is off stays steered: otherwise the kernel would answer whatever is still on its way there.
    const devices = links.flatMap((link) => (link.device && this.allows(link, 'tun') ? [link.device] : []));
    const ready = await this.tun?.update(devices).catch((error: unknown) => {
      this.context.log.warn(`The links could not be prepared for native MPTCP: ${messageOf(error)}`);
      return undefined;
    });
    for (const link of links) {
      const found = ready?.get(link.name);
      link.setTunLink(found?.link);
      link.native = found?.paths.filter((path) => link.families.includes(familyOf(path.address))) ?? [];
      for (const path of link.native) path.translate = (remote) => link.translate(remote, familyOf(path.address));
    }
  }

  private async syncUdp(links: readonly Uplink[]): Promise<void> {
    const unwanted = new Set(this.udpPaths.keys());
    const required = requiresEncryption(this.context);
    const keys = this.context.settings().encryption === 'off' ? undefined : this.tunnelKeys;
    const opened = [];
    for (const link of links) {
      const usable = mayCarry(link) && (required || this.allows(link, 'udp'));
      const udp = usable && !required ? await this.tunnelPaths(link, undefined, unwanted) : [];
      const sealed = usable && keys ? await this.tunnelPaths(link, keys, unwanted) : [];
      opened.push({ link, udp, sealed });
    }
    for (const { link, ...paths } of opened) Object.assign(link, paths);
    this.encrypts = keys !== undefined;
    for (const key of unwanted) {
      const udp = this.udpPaths.get(key)!;
      addCounters(this.closedCounters, udp.counters);
      udp.close();
      this.udpPaths.delete(key);
    }
  }

  /** One for each of the link's families. They are struck from `unwanted`. */
  private async tunnelPaths(link: Uplink, keys: TunnelKeys | undefined, unwanted: Set<string>): Promise<TunnelPath[]> {
    const { device } = link;
    const peer = keys && `${keys.keys.id} ${keys.keys.converterKey.toString('hex')}`;
    const paths: TunnelPath[] = [];
    for (const family of link.families) {
      const { address } = device!.addresses.find((own) => familyOf(own.address) === family)!;
      const key = [link.name, device!.index, device!.networkId, device!.mtu, address, peer].join(' ');
      const udp = this.udpPaths.get(key) ?? (await this.openUdp(link, device!, address, keys));
      if (!udp) continue;
      this.udpPaths.set(key, udp);
      unwanted.delete(key);
      paths.push(udp.path);
    }
    return paths;
  }

  private async openUdp(
    link: Uplink,
    device: HostInterface,
    address: string,
    keys: TunnelKeys | undefined,
  ): Promise<UdpPath | undefined> {
    const { network, stack, log } = this.context;
    try {
      return await network.openUdpPath?.({
        stack,
        device,
        address,
        translate: (remote) => link.translate(remote, familyOf(address)),
        onTraffic: (bytesIn, bytesOut) => link.count(bytesIn, bytesOut),
        encryption: keys && {
          ...keys,
          // Otherwise TCP is better used for native MPTCP.
          mayUseTcp: () => requiresEncryption(this.context),
          connectTcp: (remote, signal) => network.host.connectTcp(remote, { interfaceName: link.name, signal }),
        },
      });
    } catch (error) {
      log.warn(`No UDP socket could be opened on ${link.name}: ${messageOf(error)}`);
      return undefined;
    }
  }

  private allows(link: Uplink, transport: 'tun' | 'udp'): boolean {
    const chosen = link.settings.transport ?? this.context.settings().transport;
    return chosen === 'auto' || chosen === transport;
  }
}

function addCounters(totals: Record<string, number>, counters: Readonly<Record<string, number>>): void {
  for (const [name, value] of Object.entries(counters)) totals[name] = (totals[name] ?? 0) + value;
}
