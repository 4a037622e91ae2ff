// The UDP transport as the agent and the converter see it. docs/udp.md has the wire format.
import type { Endpoint } from '../../packet/address.ts';
import type { ClientFrameReceiver, FrameReceiver, OpenFrameTunnel } from '../../packet/frame.ts';
import type { Stack } from '../../stack/api.ts';
import type { Path } from '../../tcp/link.ts';

/** The part of the stack that a transport feeds. */
export type PacketSink = Pick<Stack, 'handlePacket' | 'poll' | 'usage'>;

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
}

/** A path whose tunnels also carry frames. */
export interface TunnelPath extends Path {
  /**
   * Opens the way for frames to a converter's address as `translate` gives it, and port. Opening it again takes it
   * over. If the path is closed or has too many converters, what is sent is dropped.
   */
  openFrames(remote: Endpoint, receiver: FrameReceiver): OpenFrameTunnel;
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
  close(): void;
}
