// Frames are what a tunnel between an agent and a converter carries beside TCP segments. It does not read them.
import type { Endpoint } from './address.ts';

/** One end of a tunnel. It may lose or reorder frames, and in clear a network may also repeat or forge them. */
export interface FrameTunnel {
  /** Names a tunnel in clear at both ends. Only the agent that chose it can prove an address in it. */
  readonly id: Uint8Array;
  /** The largest frame that fits now. It changes with the path's MTU, and a larger one is dropped. */
  readonly room: number;
  /** Queues a copy of one frame, which is `head` and then `payload`. */
  send(head: Uint8Array, payload?: Uint8Array, trafficClass?: number): void;
  /** Sends what is queued. Frames of one size leave together, in one system call. */
  flush(): void;
}

export interface FrameReceiver<Tunnel = FrameTunnel> {
  /** The frame is `bytes[start..end]`, never empty, and valid only during the call. */
  handleFrame(tunnel: Tunnel, bytes: Buffer, start: number, end: number, trafficClass: number): void;
  /** Nothing more is waiting for now. */
  handleBatchEnd(): void;
}

/** The agent's end. It keeps the NAT's mapping alive until it is closed. */
export interface OpenFrameTunnel extends FrameTunnel {
  close(): void;
}

/** The converter's end. After a restart or a change of public address, the same agent appears as a new one. */
export interface ClientTunnel extends FrameTunnel {
  /** The converter's listen address and port. */
  readonly local: Endpoint;
  /** Where the agent is now. */
  readonly source: Endpoint;
  /** Whether the agent has shown that it receives there. Until then it is sent no more bytes than it has sent. */
  readonly proven: boolean;
  /** The id of the enrolled device, if an encrypted session has authenticated one. */
  readonly device: string | undefined;
  /** Says that an authorised client uses it, so that strangers' tunnels cannot take its place. */
  vouch(): void;
}

export interface ClientFrameReceiver extends FrameReceiver<ClientTunnel> {
  /** The converter has forgotten the tunnel, and sends nothing more in it. */
  handleClose(tunnel: ClientTunnel): void;
}
