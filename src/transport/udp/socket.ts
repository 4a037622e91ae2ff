// The little that the transport needs of a UDP socket.
import type { Endpoint } from '../../packet/address.ts';
import type { UdpFailure } from '../../packet/udp.ts';

/** Asked for in each direction; the system may grant less. */
export const SOCKET_BUFFER = 4 << 20;

/** `bytes[start..end]`. It and its bytes are valid only during the call that hands it over. */
export interface Datagram {
  readonly bytes: Buffer;
  readonly start: number;
  readonly end: number;
  readonly from: Endpoint;
  readonly trafficClass: number;
}

/** Datagrams end to end in `bytes[0..length]`, each of `datagramSize` bytes but for the last. */
export interface Train {
  readonly bytes: Buffer;
  readonly length: number;
  readonly datagramSize: number;
  readonly trafficClass: number;
}

export interface Receiver {
  handleDatagram(datagram: Datagram): void;
  /** A datagram to `peer` did not arrive. Only a relay's socket on Linux tells. */
  handleFailure?(peer: Endpoint, failure: UdpFailure): void;
  /** Nothing more is waiting for now. */
  handleBatchEnd(): void;
}

export interface DatagramSocket {
  readonly local: Endpoint;
  /** Whether routers are forbidden to fragment what it sends. */
  readonly dontFragment: boolean;
  readonly carriesEcn: boolean;
  /** Set it at once: what arrives without one is dropped. */
  receiver: Receiver | undefined;
  /** Drops what cannot be sent. `onTooLarge` is called, now or later, if the system knows the path to be narrower. */
  send(train: Train, to: Endpoint, onTooLarge?: (datagramSize: number) => void): void;
  close(): void;
}

export interface SocketOptions {
  readonly local: Endpoint;
  /** Sends through this interface whatever the routing table prefers. */
  readonly device?: { readonly name: string; readonly index: number };
  /** It carries applications' own datagrams, one to a train, which may be empty or need fragments, and whose refusal matters. */
  readonly relay?: boolean;
}

export function trainOf(datagram: Buffer): Train {
  return { bytes: datagram, length: datagram.length, datagramSize: datagram.length, trafficClass: 0 };
}

/** A copy outside Node's pool, of which it would keep a whole slab alive. */
export function copyOfTrain(train: Train): Train {
  return { ...train, bytes: Buffer.from(new Uint8Array(train.bytes.subarray(0, train.length)).buffer) };
}

/** The bytes that a train takes on the wire, given the IP and UDP headers of each datagram. */
export function wireLength(train: Train, outerLength: number): number {
  return train.length + Math.ceil(train.length / train.datagramSize) * outerLength;
}
