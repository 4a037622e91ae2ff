// The converter's NAT for UDP (RFC 4787). A mapping is one socket here for one socket of a client's application.
import type { UdpSettings } from '../../config/converter-udp.ts';
import { DATAGRAM_ECHO } from '../../convert/services.ts';
import type { Failure } from '../../datagram/wire.ts';
import { type Endpoint, familyOf, isUnicast, sameEndpoint } from '../../packet/address.ts';
import type { Clock } from '../../session/environment.ts';
import { type DatagramSocket, trainOf } from '../../transport/udp/socket.ts';
import type { DestinationPolicy } from '../destinations.ts';
import type { Client } from '../dialer.ts';
import type { NatCounters } from './counters.ts';

/** The remote hosts that one mapping remembers. Past this, the one longest unused can no longer answer. */
const MAX_PEERS = 4_096;
/** Datagrams that wait for the socket to open. */
const MAX_WAITING = 64;

export interface NatPolicy {
  readonly udp: UdpSettings;
  readonly destinations: DestinationPolicy;
  /** Whether clients may reach each other's mappings. */
  readonly hairpin: boolean;
}

export interface NatOptions {
  readonly clock: Clock;
  readonly counters: NatCounters;
  policy(): NatPolicy;
  /** Opens a socket for a client that is about to write to `peer`. `done` is called once, now or later. */
  open(client: Client, peer: Endpoint, done: (socket: DatagramSocket | undefined) => void): void;
  /** The addresses at which the world sees a socket that is bound to this one. */
  publicAddresses(local: string): readonly string[];
  onMapping?(event: 'map' | 'unmap', mapping: Mapping): void;
}

/** The client's side of a mapping. */
export interface Inside {
  readonly client: Client;
  /** Where the client is now. */
  source(): Endpoint;
  deliver(peer: Endpoint, payload: Uint8Array): void;
  fail(peer: Endpoint, failure: Failure): void;
  /** Nothing more is to be delivered for now. */
  flush(): void;
}

export interface Mapping {
  readonly inside: Inside;
  /** Undefined until its socket is open. */
  external: Endpoint | undefined;
  readonly firstPeer: Endpoint;
  usedAt: number;
  socket: DatagramSocket | undefined;
  waiting: { readonly peer: Endpoint; readonly payload: Uint8Array }[] | undefined;
  /** The addresses that the client has written to. */
  readonly peers: Set<string>;
  /** The last destination that the policy in force allowed. */
  allowed: { readonly peer: Endpoint; readonly policy: NatPolicy } | undefined;
}

export class Nat {
  private readonly mappings = new Set<Mapping>();
  private readonly byClient = new Map<string, number>();
  /** By external address and port, for hairpinning. */
  private readonly byExternal = new Map<string, Mapping>();

  constructor(private readonly options: NatOptions) {}

  get size(): number {
    return this.mappings.size;
  }

  /** Undefined if a limit is in the way. If no socket can be had, the inside hears that it is `busy`. */
  map(inside: Inside, firstPeer: Endpoint): Mapping | undefined {
    const { udp } = this.options.policy();
    const own = this.byClient.get(inside.client.key) ?? 0;
    if (own >= udp.mappingsPerClient || this.mappings.size >= udp.mappings) return undefined;
    const mapping: Mapping = {
      inside,
      firstPeer,
      external: undefined,
      usedAt: this.options.clock.now(),
      socket: undefined,
      waiting: [],
      peers: new Set(),
      allowed: undefined,
    };
    this.mappings.add(mapping);
    this.byClient.set(inside.client.key, own + 1);
    this.options.open(inside.client, firstPeer, (socket) => this.onOpen(mapping, socket));
    return mapping;
  }

  unmap(mapping: Mapping): void {
    if (!this.mappings.delete(mapping)) return;
    const { key } = mapping.inside.client;
    const left = this.byClient.get(key)! - 1;
    if (left > 0) this.byClient.set(key, left);
    else this.byClient.delete(key);
    mapping.waiting = undefined;
    if (!mapping.socket) return;
    for (const name of this.externalNames(mapping.socket)) this.byExternal.delete(name);
    mapping.socket.close();
    mapping.socket = undefined;
    this.options.onMapping?.('unmap', mapping);
  }

  /** Whether a client may write there at all. */
  permits(peer: Endpoint): boolean {
    const { destinations, hairpin } = this.options.policy();
    if (this.byExternal.has(nameOf(peer))) return hairpin;
    if (sameEndpoint(peer, DATAGRAM_ECHO)) return true;
    return peer.port !== 0 && isUnicast(peer.address) && destinations(peer);
  }

  send(mapping: Mapping, peer: Endpoint, payload: Uint8Array): void {
    const { clock, counters } = this.options;
    const { socket, waiting, inside, allowed } = mapping;
    if (!socket) {
      if (waiting && waiting.length < MAX_WAITING) waiting.push({ peer, payload: new Uint8Array(payload) });
      else counters.datagramsDropped++;
      return;
    }
    mapping.usedAt = clock.now();
    const policy = this.options.policy();
    if (allowed?.policy !== policy || !sameEndpoint(allowed.peer, peer)) {
      if (sameEndpoint(peer, DATAGRAM_ECHO)) return inside.deliver(peer, payload);
      if (familyOf(peer.address) !== familyOf(socket.local.address) || !this.permits(peer)) {
        counters.datagramsProhibited++;
        return inside.fail(peer, 'prohibited');
      }
      remember(mapping.peers, peer.address);
      const neighbour = this.byExternal.get(nameOf(peer));
      if (neighbour) return this.hairpin(mapping, neighbour, payload);
      mapping.allowed = { peer, policy };
    }
    socket.send(trainOf(Buffer.from(payload.buffer, payload.byteOffset, payload.length)), peer);
  }

  /** REQ-9: the datagram comes from the sender's external address and port. */
  private hairpin(from: Mapping, to: Mapping, payload: Uint8Array): void {
    this.receive(to, from.external!, payload);
    to.inside.flush();
  }

  private receive(mapping: Mapping, peer: Endpoint, payload: Uint8Array): void {
    const known = mapping.peers.has(peer.address);
    if (!known && this.options.policy().udp.filtering === 'address') {
      this.options.counters.datagramsFiltered++;
      return;
    }
    // A stranger cannot keep a mapping alive (REQ-6 and section 13).
    if (known) mapping.usedAt = this.options.clock.now();
    mapping.inside.deliver(peer, payload);
  }

  private onOpen(mapping: Mapping, socket: DatagramSocket | undefined): void {
    const { inside, waiting } = mapping;
    mapping.waiting = undefined;
    if (!waiting) return socket?.close();
    if (!socket) {
      this.options.counters.udpMappingsRefused++;
      this.unmap(mapping);
      inside.fail(mapping.firstPeer, 'busy');
      return inside.flush();
    }
    const { address, port } = socket.local;
    mapping.socket = socket;
    mapping.external = { address: this.options.publicAddresses(address)[0] ?? address, port };
    for (const name of this.externalNames(socket)) this.byExternal.set(name, mapping);
    socket.receiver = {
      handleDatagram: ({ bytes, start, end, from }) => this.receive(mapping, from, bytes.subarray(start, end)),
      // REQ-12: an ICMP message does not end the mapping.
      handleFailure: (peer, failure) => mapping.peers.has(peer.address) && inside.fail(peer, failure),
      handleBatchEnd: () => inside.flush(),
    };
    this.options.counters.udpMappings++;
    this.options.onMapping?.('map', mapping);
    for (const { peer, payload } of waiting) this.send(mapping, peer, payload);
    inside.flush();
  }

  private externalNames({ local }: DatagramSocket): string[] {
    return this.options.publicAddresses(local.address).map((address) => nameOf({ address, port: local.port }));
  }
}

function nameOf({ address, port }: Endpoint): string {
  return `${address} ${port}`;
}

function remember(peers: Set<string>, address: string): void {
  peers.delete(address);
  peers.add(address);
  if (peers.size > MAX_PEERS) peers.delete(peers.values().next().value!);
}
