import type { Socket } from 'node:net';
import ipaddr from 'ipaddr.js';
import type { LinkSettings, LinkUse, SettingOrigin } from '../../config/settings.ts';
import type { LinkKind } from '../../control/status.ts';
import type { HostInterface, InterfaceAddress } from '../../host/host.ts';
import { type Family, familyOf } from '../../packet/address.ts';
import type { ClientSocket } from '../../socks/api.ts';
import type { Path } from '../../tcp/link.ts';
import type { TunLink } from '../../transport/tun.ts';
import type { TunnelPath } from '../../transport/udp/api.ts';
import { type Nat64Prefix, synthesize } from '../../packet/nat64.ts';

interface Meter {
  read(): readonly [bytesIn: number, bytesOut: number];
  last: readonly [number, number];
}

/** One of the laptop's links: what the system and the user say of it, its health, and its paths. */
export class Uplink {
  /** Undefined while the system has no such interface. */
  device: HostInterface | undefined;
  /** The system has had it at some time since the agent started. */
  everPresent = false;
  settings: LinkSettings = {};
  /** Which of those are locked for all links of its kind. */
  locks: readonly SettingOrigin[] = [];
  /** Given by the link policy. */
  role: 'active' | 'backup' | 'unused' = 'unused';
  /** Counts up whenever what is known of its network may have gone stale. */
  epoch = 0;

  native: readonly Path[] = [];
  udp: readonly TunnelPath[] = [];
  /** The UDP transport, encrypted. These lead only to the enrolled converter. */
  sealed: readonly TunnelPath[] = [];
  nat64: Nat64Prefix | undefined;

  /** It passes nothing, while another link does. */
  stalled = false;
  /** The host's firewall lets nothing out by it. */
  blocked = false;
  /** It works, but has failed to carry the floor rate. */
  weak = false;
  /** It has lost a race for a direct connection, and is being tested. */
  doubted = false;
  portal: { readonly url: string; readonly addresses: readonly string[] } | undefined;
  capped: 'daily' | 'monthly' | undefined;
  /** When a server last answered a direct connection on it. */
  directHeardAt = -Infinity;

  bytesIn = 0;
  bytesOut = 0;
  private readonly meters = new Map<Socket | TunLink, Meter>();
  private readonly sockets = new Set<Socket>();
  private tunLink: TunLink | undefined;
  private lastKind: LinkKind = 'other';

  constructor(readonly name: string) {}

  get kind(): LinkKind {
    return this.settings.kind ?? this.detectedKind;
  }

  get detectedKind(): LinkKind {
    return (this.lastKind = this.device?.kind ?? this.lastKind);
  }

  get use(): LinkUse {
    return this.settings.use ?? 'on';
  }

  get metered(): boolean {
    const { metered, kind } = this.settings;
    return metered ?? (kind === 'cellular' || kind === 'tethering' || (this.device?.metered ?? false));
  }

  /** The families that lead beyond the link. A link with no default route at all may still lead somewhere. */
  get families(): Family[] {
    const { carrier = false, addresses = [], defaultRoutes = [] } = this.device ?? {};
    return ([4, 6] as const).filter(
      (family) =>
        carrier &&
        (defaultRoutes.length === 0 || defaultRoutes.includes(family)) &&
        addresses.some(({ address }) => familyOf(address) === family),
    );
  }

  get paths(): Path[] {
    return [...this.native, ...this.udp, ...this.sealed];
  }

  get healthy(): boolean {
    return !this.stalled && !this.portal && !this.blocked;
  }

  /** The user allows no traffic on it now. */
  get barred(): boolean {
    return this.use === 'off' || this.capped !== undefined;
  }

  /** It may be used, and nothing is known against it. */
  get works(): boolean {
    return this.role !== 'unused' && this.healthy;
  }

  isNeighbour(remote: string): boolean {
    const isNear = ({ address, prefixLength }: InterfaceAddress): boolean =>
      familyOf(address) === familyOf(remote) && ipaddr.parse(remote).match(ipaddr.parse(address), prefixLength);
    return this.device?.addresses.some(isNear) ?? false;
  }

  /** The address to dial for `remote` from an address of this family, if there is one. */
  translate(remote: string, from: Family): string | undefined {
    if (familyOf(remote) === from) return remote;
    return from === 6 && this.nat64 ? synthesize(this.nat64, remote) : undefined;
  }

  /** The address to dial for `remote` from an ordinary socket, if the link reaches it. */
  dialled(remote: string): string | undefined {
    return this.families.map((family) => this.translate(remote, family)).find((address) => address !== undefined);
  }

  pathTo<Kind extends Path>(remote: string, paths: readonly Kind[]): Kind | undefined {
    return paths.find((path) => this.translate(remote, familyOf(path.address)) !== undefined);
  }

  owns(path: Path): boolean {
    return this.paths.includes(path);
  }

  count(bytesIn: number, bytesOut: number): void {
    this.bytesIn += bytesIn;
    this.bytesOut += bytesOut;
  }

  /** Brings `bytesIn` and `bytesOut` up to date. */
  readMeters(): void {
    for (const meter of this.meters.values()) this.readMeter(meter);
  }

  /** All that it has received, to the moment and cheaply: direct sockets may lag. */
  received(): number {
    if (this.tunLink) this.readMeter(this.meters.get(this.tunLink)!);
    return this.bytesIn;
  }

  setTunLink(link: TunLink | undefined): void {
    if (link === this.tunLink) return;
    if (this.tunLink) this.retire(this.tunLink);
    this.tunLink = link;
    if (link) this.meters.set(link, { read: () => [link.bytesIn, link.bytesOut], last: [link.bytesIn, link.bytesOut] });
  }

  /** Counts an ordinary socket's bytes against this link, and closes it when the link may carry no more. */
  adopt(socket: Socket): void {
    this.sockets.add(socket);
    this.meters.set(socket, { read: () => [socket.bytesRead, socket.bytesWritten], last: [0, 0] });
    socket.once('close', () => {
      this.sockets.delete(socket);
      this.retire(socket);
    });
  }

  closeSockets(): void {
    // A reset, so that the kernel does not go on sending what it holds.
    for (const socket of this.sockets) resetSocket(socket);
  }

  private readMeter(meter: Meter): void {
    const now = meter.read();
    this.count(now[0] - meter.last[0], now[1] - meter.last[1]);
    meter.last = now;
  }

  private retire(source: Socket | TunLink): void {
    this.readMeter(this.meters.get(source)!);
    this.meters.delete(source);
  }
}

export function resetSocket(socket: ClientSocket): void {
  // Node cannot reset a socket whose shutdown is under way, and would leak it.
  if (socket.destroyed || (socket.writableEnded && !socket.writableFinished)) socket.destroy();
  else socket.resetAndDestroy();
}
