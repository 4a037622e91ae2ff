// The UDP transport as the agent and the converter see it. docs/udp.md has the wire format.
import type { Duplex } from 'node:stream';
import type { Endpoint } from '../../packet/address.ts';
import type { ClientFrameReceiver, FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import type { ConverterKeys, DeviceKeys, Refusal } from '../../session/keys.ts';
import type { Stack } from '../../stack/api.ts';
import type { Link, Path } from '../../tcp/link.ts';

/** The part of the stack that a transport feeds. */
export type PacketSink = Pick<Stack, 'handlePacket' | 'poll' | 'usage'>;

/** What a path needs to encrypt its tunnels. They then lead only to the converter that has that key. */
export interface Encryption {
  readonly keys: DeviceKeys;
  /** Whether packets may go by TCP when UDP gets no answer. */
  mayUseTcp(): boolean;
  /** An ordinary connection over the path's interface. */
  connectTcp(remote: Endpoint, signal: AbortSignal): Promise<Duplex>;
  /** The converter has said, authentically, that it will serve this device no more. */
  onRefused(refusal: Refusal): void;
}

export interface UdpPathOptions {
  readonly stack: PacketSink;
  /** The interface: `name` becomes `Link.name`, `index` is the system's number for it, `mtu` is its own. */
  readonly device: { readonly name: string; readonly index: number; readonly mtu: number };
  /** One of the interface's addresses. The path has its family. */
  readonly address: string;
  /** NAT64, as `Path.translate`. Without it, the path reaches converters of its own family. */
  readonly translate?: (remote: string) => string | undefined;
  /** Told the size on the wire, IP header included, of all that passes, for data caps. */
  readonly onTraffic?: (bytesIn: number, bytesOut: number) => void;
  readonly encryption?: Encryption;
}

/** A path whose tunnels also carry frames. */
export interface TunnelPath extends Path {
  /**
   * Opens the way for frames to a converter's address as `translate` gives it, and port. Opening it again takes it
   * over. If the path is closed or has too many converters, what is sent is dropped.
   */
  openFrames(remote: Endpoint, receiver: FrameReceiver): OpenFrameTunnel;
  /** Only an encrypted path has it. */
  readonly encryption?: {
    /** Has a session with that address made now, and kept ready from then on. */
    prepare(remote: Endpoint): void;
    /** How its packets travel. Undefined while it has no session. */
    carrier(): 'udp' | 'tcp' | undefined;
  };
}

/** The agent's end: one ordinary socket on one interface. A new address or network needs a new one. */
export interface UdpPath {
  /** Dial the converter's usual address and port on it. Its owner may set `backup` and `suspect`. */
  readonly path: TunnelPath;
  readonly counters: Readonly<Record<string, number>>;
  /** Sends nothing more, not even a keep-alive. */
  close(): void;
}

export interface UdpServerOptions {
  readonly stack: PacketSink;
  /** Addresses of this host, not wildcards. Port 0 picks a free one. */
  readonly listen: readonly Endpoint[];
  /** Without it, frames are dropped. */
  readonly frames?: ClientFrameReceiver;
  /** Without them, no tunnel is encrypted. */
  readonly keys?: ConverterKeys;
  /** The links of authorised clients' open subflows. Asked only while strangers crowd the tables. */
  readonly linksInUse?: () => Iterable<Link>;
}

/**
 * The converter's end. Each client's socket appears to the stack as a `Link` of its own, named "udp", so the stack's
 * listeners must not be tied to one link. `local` is the listen address and port; `remote.address` is the client's
 * address as the datagram had it.
 */
export interface UdpServer {
  /** As bound, in the order of `listen`. */
  readonly endpoints: readonly Endpoint[];
  readonly counters: Readonly<Record<string, number>>;
  /** An authorised request has come on this link. If it is a tunnel, strangers can no longer take its place. */
  vouch(link: Link): void;
  /** The enrolled device at the other end, if the link is an encrypted tunnel. */
  deviceOf(link: Link): string | undefined;
  /** Takes a TCP connection to a listen address, after its preamble. `onAuthentic` says that a device uses it. */
  acceptStream(duplex: Duplex, ends: { local: Endpoint; remote: Endpoint }, onAuthentic: () => void): void;
  /** Ends a device's encrypted tunnels. */
  revoke(device: string): void;
  close(): void;
}
