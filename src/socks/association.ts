// One client's UDP ASSOCIATE (RFC 1928 section 7).
import { createSocket, type RemoteInfo, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { LRUCache } from 'lru-cache';
import { canonicalAddress, type Endpoint, familyOf } from '../packet/address.ts';
import type { DatagramOutlet, DatagramRoute, Destination } from './api.ts';
import type { ProxyCounters } from './counters.ts';
import { datagramHeader, parseDatagram } from './socks5.ts';

const MAX_DESTINATIONS = 1024;
/** Datagrams that may wait for a name. */
const MAX_RESOLVING = 64;
/** Bytes that may wait for the system to take them, and that the system is asked to hold. */
const MAX_QUEUED_BYTES = 1 << 20;
const RESOLUTION_MS = 5000;

export class Association {
  private readonly inner: Socket;
  private readonly outlet: DatagramOutlet;
  private readonly addresses = new LRUCache<string, Promise<string | undefined>>({
    max: MAX_DESTINATIONS,
    ttl: RESOLUTION_MS,
  });
  private resolving = 0;
  private closed = false;

  /** With port 0 in `client`, the first datagram from its address fixes the port. */
  constructor(
    private client: Endpoint,
    private readonly route: DatagramRoute,
    private readonly counters: ProxyCounters,
  ) {
    const family = familyOf(client.address);
    this.inner = createSocket({
      type: `udp${family}`,
      recvBufferSize: MAX_QUEUED_BYTES,
      // Every address here is numeric already.
      lookup: (address, _options, callback) => callback(null, address, family),
    });
    this.inner.on('error', () => this.drop()).on('message', (datagram, from) => this.fromClient(datagram, from));
    this.outlet = route.open((peer, payload) => this.fromPeer(peer, payload));
  }

  /** Returns where the client is to send. */
  async listen(address: string): Promise<Endpoint> {
    const listening = once(this.inner, 'listening');
    this.inner.bind(0, address);
    await listening;
    return { address, port: this.inner.address().port };
  }

  close(): void {
    this.closed = true;
    this.inner.close();
    this.outlet.close();
  }

  private fromClient(datagram: Buffer, from: RemoteInfo): void {
    const { address, port } = this.client;
    const sameHost = from.address === address || canonicalAddress(from.address) === address;
    const request = sameHost && (port === 0 || port === from.port) ? parseDatagram(datagram) : undefined;
    if (!request) return this.drop();
    if (port === 0) this.client = { address, port: from.port };
    const { destination, payload } = request;
    if (canonicalAddress(destination.host))
      this.outlet.send({ address: destination.host, port: destination.port }, payload);
    else if (this.resolving >= MAX_RESOLVING) this.drop();
    else void this.toName(destination, payload);
  }

  private async toName(destination: Destination, payload: Buffer): Promise<void> {
    const key = `${destination.host} ${destination.port}`;
    let found = this.addresses.get(key);
    if (!found) this.addresses.set(key, (found = this.route.resolve(destination).catch(() => undefined)));
    this.resolving++;
    const address = await found;
    this.resolving--;
    if (address === undefined || this.closed) this.drop();
    else this.outlet.send({ address, port: destination.port }, payload, () => destination.host);
  }

  private fromPeer(peer: Endpoint, payload: Uint8Array): void {
    const { inner, client } = this;
    if (this.closed || inner.getSendQueueSize() >= MAX_QUEUED_BYTES) return this.drop();
    inner.send(Buffer.concat([datagramHeader(peer), payload]), client.port, client.address, this.onSent);
  }

  private readonly onSent = (error: Error | null): void => {
    if (error) this.drop();
  };

  private drop(): void {
    this.counters.proxyDatagramsDropped++;
  }
}
