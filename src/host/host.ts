// What the agent needs of the operating system. Each OS implements it in its own directory.
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Socket } from 'node:net';
import type { Endpoint, Family } from '../packet/address.ts';

export type InterfaceKind = 'wifi' | 'cellular' | 'tethering' | 'ethernet' | 'other';

export interface InterfaceAddress {
  /** Canonical text. */
  readonly address: string;
  readonly prefixLength: number;
}

/** A network interface at one moment, as plain data. Loopback and Plait's own devices are never listed. */
export interface HostInterface {
  readonly name: string;
  readonly index: number;
  readonly kind: InterfaceKind;
  readonly metered: boolean;
  /** Switched on and connected. It says nothing of whether packets pass. */
  readonly carrier: boolean;
  /** Those fit to be a source, the preferred first in each family. None is link-local or tentative. */
  readonly addresses: readonly InterfaceAddress[];
  /** The families that it has a default route for. A point-to-point link has one without a gateway. */
  readonly defaultRoutes: readonly Family[];
  readonly gateways: readonly string[];
  /** Of its best default route: the system prefers the lowest. `NO_METRIC` without one. */
  readonly metric: number;
  readonly mtu: number;
  /** Empty when the system does not say which servers belong to this interface. */
  readonly dnsServers: readonly string[];
  /** The domains whose names the system asks of this interface's servers alone. The empty one stands for all. */
  readonly dnsDomains?: readonly string[];
  /** Opaque. It changes when the interface joins another network. */
  readonly networkId: string;
  /** A container's or virtual machine's device, a bridge's port or a VPN: used only when the user names it. */
  readonly virtual: boolean;
  readonly vpn: boolean;
}

export const NO_METRIC = 2 ** 32;

export interface HostNetwork {
  readonly interfaces: readonly HostInterface[];
  /** The VPN device that the system sends Internet traffic through. Nothing may be carried around it. */
  readonly fullTunnelVpn?: string;
}

/** What the system itself would do with a connection of this user's, were Plait not capturing. */
export type HostRoute =
  | { readonly kind: 'local' }
  | { readonly kind: 'none' }
  /** By an unreachable, prohibit or blackhole route or rule. */
  | { readonly kind: 'refused' }
  | {
      readonly kind: 'device';
      /** The interface's name. */
      readonly device: string;
      /** Its route is for one network, and not for the Internet at large. */
      readonly specific: boolean;
      /** The address is a neighbour: its route is specific, and has no gateway. */
      readonly onLink: boolean;
      /** The device is a VPN's, or an IPsec policy encrypts what goes to this address on it. */
      readonly vpn: boolean;
    };

/** A route to more than this stands for the Internet, as `0.0.0.0/1` and `2000::/3` do. */
export const WIDEST_SPECIFIC_PREFIX = 7;

/** Addresses for documentation (RFC 5737, RFC 9637), which stand for the Internet in questions to the firewall. */
export const STAND_INS = { 4: '192.0.2.1', 6: '3fff::1' } as const;

/** Whether the host's firewall would let a new flow of this user's leave by an interface. Cheap enough for each flow. */
export interface HostFirewall {
  /** With `secret`, no packet may leave for the asking, even if the answer is then less exact. */
  permitsTcp(remote: Endpoint, device: Pick<HostInterface, 'index' | 'mtu'>, secret?: boolean): boolean;
  permitsUdp(remote: Endpoint, device: Pick<HostInterface, 'index' | 'mtu'>): boolean;
}

export interface TcpOptions {
  /** The interface to leave by. Left out, the one that the system prefers for this address. */
  readonly interfaceName?: string;
  readonly signal?: AbortSignal;
}

export interface ProxySettings {
  readonly socks: Endpoint;
  /** Where given, the desktop is pointed at this PAC file instead of straight at `socks`. */
  readonly pacUrl?: string;
}

/** The desktop's proxy settings. What they were is saved on disk before they change, so it outlives a crash. */
export interface SystemProxy {
  /** Returns the desktops that were set. Rejects, in words for the user, if there is none or one refuses. */
  set(settings: ProxySettings): Promise<string[]>;
  /** Undoes `set`, this run's or a crashed one's, unless the user has changed the settings since. Call it at start too. */
  restore(): Promise<void>;
}

/** Whether the TUN transport and capture can be had: in this process, through the helper, or not at all. */
export type Privilege = 'root' | 'helper' | 'none';

export interface HostOptions {
  /** Where the system proxy's former settings are kept. */
  readonly stateDirectory: string;
  /** Told of trouble that the host works around. */
  readonly warn?: (message: string) => void;
}

/** Made by `createLinuxHost(options): Promise<Host>` in linux/host.ts, and its like for each other OS. */
export interface Host {
  /** The latest snapshot. It is the same object until something changes. */
  network(): HostNetwork;
  /** Cheap enough to ask for each connection. Linux's routing rules can also depend on the TCP `port`. */
  routeTo(address: string, port?: number): HostRoute;
  /** Absent on systems whose firewall cannot be asked. */
  readonly firewall?: HostFirewall;
  /** Whether Linux's `rp_filter` drops IPv4 that arrives here from a host that it would reach by another interface. */
  filtersStrictly?(interfaceName: string): boolean;
  /** Calls `listener` after each change, and after any change of routing though the snapshot is the same. The result stops that. */
  onChange(listener: (network: HostNetwork) => void): () => void;
  /** Reads everything again now, as after a resume. */
  refresh(): Promise<HostNetwork>;

  /**
   * An ordinary connected socket, with `allowHalfOpen` and no delay, that capture leaves alone. `remote` holds an
   * address, not a name. Rejects with an error whose `code` is the system's, such as ECONNREFUSED. Needs no privilege.
   */
  connectTcp(remote: Endpoint, options?: TcpOptions): Promise<Socket>;
  /** A socket on a port of the system's choice, whose datagrams leave by this interface alone. Needs no privilege. */
  openUdp(interfaceName: string, family: Family): Promise<DatagramSocket>;

  readonly systemProxy: SystemProxy;
  privilege(): Promise<Privilege>;
  /** The listener hears that `privilege` may have a new answer. The result stops that. */
  watchPrivilege?(listener: () => void): () => void;
  close(): void;
}
