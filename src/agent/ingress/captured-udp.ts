// The UDP of applications that know no proxy. Each source address and port stands for one of their sockets.
import { LRUCache } from 'lru-cache';
import { type Endpoint, familyOf, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import type { UdpDatagram } from '../../packet/udp.ts';
import type { CaptureLink } from '../../transport/tun.ts';
import type { ApplicationSocket } from '../datagrams/application-socket.ts';
import type { Datagrams } from '../datagrams/datagrams.ts';
import type { Links } from '../links/links.ts';

const MAX_SOCKETS = 4_096;

interface Captured {
  local: Endpoint;
  readonly socket: ApplicationSocket;
  /** It began at a link's address, and not at the capture device's. */
  readonly fromLink: boolean;
}

export class CapturedUdp {
  private readonly sockets = new LRUCache<string, Captured>({
    max: MAX_SOCKETS,
    dispose: ({ socket }, _, reason) => reason === 'evict' && socket.close(),
  });
  private recent: Captured | undefined;

  constructor(
    private readonly links: Links,
    private readonly datagrams: Datagrams,
    private readonly nameOf: (address: string) => string | undefined,
  ) {}

  receive({ source, destination, payload }: UdpDatagram, link: CaptureLink): void {
    const { socket } = this.recent && sameEndpoint(this.recent.local, source) ? this.recent : this.find(source, link);
    socket.send(destination, payload, this.nameOf);
  }

  close(): void {
    for (const { socket } of this.sockets.values()) socket.close();
    this.sockets.clear();
    this.recent = undefined;
  }

  private find(local: Endpoint, link: CaptureLink): Captured {
    const key = formatEndpoint(local);
    let captured = this.sockets.get(key);
    if (!captured) this.sockets.set(key, (captured = this.moved(local) ?? this.open(local, link)));
    return (this.recent = captured);
  }

  /** A socket with a fixed port and no address of its own sends from another link's when its first has gone. */
  private moved(local: Endpoint): Captured | undefined {
    if (!this.isOnLink(local.address)) return undefined;
    for (const [key, captured] of this.sockets) {
      const { address, port } = captured.local;
      if (port !== local.port || familyOf(address) !== familyOf(local.address)) continue;
      if (!captured.fromLink || this.isOnLink(address)) continue;
      this.sockets.delete(key);
      return Object.assign(captured, { local });
    }
    return undefined;
  }

  private isOnLink(address: string): boolean {
    return this.links.all.some(
      ({ device }) => device?.carrier && device.addresses.some((own) => own.address === address),
    );
  }

  private open(local: Endpoint, link: CaptureLink): Captured {
    const socket = this.datagrams.open('capture', {
      deliver: (peer, payload) => link.sendDatagram({ source: peer, destination: captured.local, payload }),
      fail: (peer, failure) => link.refuseDatagram(captured.local, peer, failure),
    });
    const captured = { local, socket, fromLink: this.isOnLink(local.address) };
    return captured;
  }
}
