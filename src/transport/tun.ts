// The TUN transport as its users see it. Linux only: import tun-agent.ts and tun-converter.ts lazily.
import type { HostFirewall, HostInterface } from '../host/host.ts';
import type { CaptureSettings } from '../host/linux/capture-rules.ts';
import type { Endpoint } from '../packet/address.ts';
import type { UdpDatagram, UdpFailure } from '../packet/udp.ts';
import type { Stack } from '../stack/api.ts';
import type { Link, Path, PortRange } from '../tcp/link.ts';

export interface TunLink extends Link {
  /** What has crossed it, IP headers included, counted as on the wire. */
  readonly bytesIn: number;
  readonly bytesOut: number;
  /** Bursts that the device would not take, or the firewall forbade. */
  readonly dropped: number;
}

export interface CaptureLink extends TunLink {
  /** Hears each UDP datagram that the kernel sends here, or copies. Its payload is valid only during the call. */
  onDatagram: ((datagram: UdpDatagram) => void) | undefined;
  /** Delivers a datagram to an application on this machine. */
  sendDatagram(datagram: UdpDatagram): void;
  /** Tells the application at `source`, by ICMP, that what it sent to `destination` did not arrive. */
  refuseDatagram(source: Endpoint, destination: Endpoint, failure: UdpFailure): void;
}

/** One interface, ready for the stack. */
export interface TunInterface {
  /** The same object for as long as the interface is in every `update`. */
  readonly link: TunLink;
  /**
   * One for each family that has an address, IPv4 first; none without carrier. A path is the same object until its
   * address or network changes. The caller may set `backup`, `suspect` and `translate` on it.
   */
  readonly paths: readonly Path[];
}

export type { CaptureSettings };

export interface AgentTunOptions {
  readonly stack: Stack;
  /** The helper has gone, or the rules could not follow the network. The transport has closed itself, and capture is off; a new one may be opened. */
  readonly onLost: (error: Error) => void;
}

/**
 * Made by `openAgentTun(options): Promise<AgentTun>` in tun-agent.ts, in this process if it has the privilege and
 * else through the helper. That rejects, with the cause and the remedy, if neither will do. Calls run in order.
 */
export interface AgentTun {
  /** Exact, and silent on the wire, for the interfaces in use. It refuses everything by any other. */
  readonly firewall?: HostFirewall;
  /**
   * Makes these the interfaces in use, and lets the others go. Call it after each change of the network. The result
   * is keyed by name, and lacks an interface that has vanished meanwhile or that cannot be steered.
   */
  update(interfaces: readonly HostInterface[]): Promise<ReadonlyMap<string, TunInterface>>;
  /**
   * Starts capture, or changes its settings. Applications' new TCP connections, other than to loopback and the LAN,
   * then arrive on the link (the same object until `stopCapture`): listen on it for any address and port.
   */
  capture(settings: CaptureSettings): Promise<CaptureLink>;
  stopCapture(): Promise<void>;
  /** Removes every device and rule. */
  close(): Promise<void>;
}

export interface ConverterTunOptions {
  readonly stack: Stack;
  /** Source ports toward servers. Default: a block that neither the kernel nor another Plait process here uses. */
  readonly ports?: PortRange;
  /** Told when the rules could not follow a change of the host's routes. */
  readonly warn?: (message: string) => void;
}

/**
 * Made by `openConverterTun(options): ConverterTun` in tun-converter.ts. It needs CAP_NET_ADMIN. All of these throw
 * an error in words for the user. Several processes on a host each open their own, and listen on different endpoints.
 */
export interface ConverterTun {
  /** Both clients and servers are behind it: its packets follow the host's main routing table. */
  readonly link: TunLink;
  /** Brings TCP for this address and port to the stack. The address is the host's own or routed to it. The result undoes it. */
  listen(endpoint: Endpoint): () => void;
  /**
   * Lets `path` be used with these addresses or networks (CIDR) besides the host's own: a pool, or the clients'
   * networks when their addresses are preserved. They must be routed to this host. Replaces the last call's.
   */
  setSources(networks: readonly string[]): void;
  /** The way out from one source address. */
  path(source: string): Path;
  /** The host's own address toward `remote`, or undefined if it has no route there. */
  sourceFor(remote: string): string | undefined;
  /** Whether the host's firewall would let a program here connect to `remote`. */
  permits(remote: Endpoint): boolean;
  /** Every address of the host, as it is now. */
  localAddresses(): readonly string[];
  close(): void;
}
