// UDP sockets on simulated links. Their datagrams share each link's queues with its TCP.
import { type Endpoint, familyOf, formatEndpoint } from '../../../src/packet/address.ts';
import { EmulatedSocket } from '../../../src/transport/udp/socket-emulated.ts';
import type { SimulatedLink } from './link.ts';

interface Bound {
  readonly socket: EmulatedSocket;
  readonly link: SimulatedLink;
  /** As the network sees it. */
  external: Endpoint;
}

export class SimulatedUdp {
  /** Links that pass TCP alone. */
  readonly blocked = new Set<SimulatedLink>();
  /** Bytes that each link has been given, in both directions. */
  readonly carried = new Map<SimulatedLink, number>();
  /** Sees every datagram that reaches the core. */
  tap: ((packet: Buffer, from: Endpoint, to: Endpoint) => void) | undefined;
  private readonly bound = new Map<string, Bound>();
  private lastPort = 10_000;

  openOn(link: SimulatedLink): number {
    return [...this.bound.values()].filter((one) => one.link === link).length;
  }

  open(link: SimulatedLink, address: string, port = ++this.lastPort): EmulatedSocket {
    const socket = new EmulatedSocket(
      { address, port },
      (packet, to) => this.pass(link, 'up', packet, () => this.route(packet, bound, to)),
      () => this.bound.delete(formatEndpoint(bound.external)),
    );
    const translated = link.nat && familyOf(link.nat.options.address) === familyOf(address);
    const bound = { socket, link, external: { address: translated ? link.nat.options.address : address, port } };
    this.bound.set(formatEndpoint(bound.external), bound);
    return socket;
  }

  /** The link's NAT gives every socket another port. */
  rebind(link: SimulatedLink): void {
    for (const bound of [...this.bound.values()].filter((one) => one.link === link)) {
      this.bound.delete(formatEndpoint(bound.external));
      bound.external = { ...bound.external, port: ++this.lastPort };
      this.bound.set(formatEndpoint(bound.external), bound);
    }
  }

  private route(packet: Buffer, sender: Bound, to: Endpoint): void {
    const from = sender.external;
    this.tap?.(packet, from, to);
    const target = this.bound.get(formatEndpoint(to));
    if (target) this.pass(target.link, 'down', packet, (arrived) => target.socket.receive(arrived, from));
    else sender.socket.receiver?.handleFailure?.(to, 'refused');
  }

  private pass(link: SimulatedLink, direction: 'up' | 'down', packet: Buffer, deliver: (packet: Buffer) => void): void {
    this.carried.set(link, (this.carried.get(link) ?? 0) + packet.length);
    if (!this.blocked.has(link)) link[direction].send(packet, deliver);
  }
}
