import { type Endpoint, type Family, familyOf } from '../../packet/address.ts';
import { type DatagramSocket, trainOf } from '../../transport/udp/socket.ts';
import { type Context, count } from '../context.ts';
import type { Links } from '../links/links.ts';
import type { Uplink } from '../links/uplink.ts';
import type { Application, Leg } from './leg.ts';

const MAX_PEERS = 4_096;
/** Datagrams that wait for the socket to open. */
const MAX_WAITING = 64;
const HEADERS = { 4: 28, 6: 48 };

export interface DirectWay {
  /** The interface to leave by. Left out, the system chooses. */
  readonly device: string | undefined;
  readonly family: Family;
  /** The system has chosen the interface, as it would without Plait. */
  readonly bySystem?: boolean;
}

/** A socket of the agent's own, on one interface. Only addresses that it has written to may answer. */
export class DirectLeg implements Leg {
  readonly link: Uplink | undefined;
  /** The datagrams sent since the last answer, when the first was, and what the link had received by then. */
  readonly unanswered = { count: 0, since: 0, received: 0, retries: 0 };
  answeredAt = -Infinity;
  private readonly epoch: number | undefined;
  /** What each address that was dialled stands for, which differs behind NAT64. */
  private readonly peers = new Map<string, string>();
  private socket: DatagramSocket | undefined;
  private waiting: { readonly peer: Endpoint; readonly payload: Uint8Array }[] | undefined = [];
  private bytesIn = 0;
  private bytesOut = 0;

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly way: DirectWay,
    private readonly application: Application,
  ) {
    this.link = way.device === undefined ? undefined : links.named(way.device);
    this.epoch = this.link?.epoch;
    context.network.openDatagramSocket(way.device, way.family).then(
      (socket) => this.onOpen(socket),
      () => (this.waiting = undefined),
    );
  }

  get works(): boolean {
    return (this.socket ?? this.waiting) !== undefined && this.link?.epoch === this.epoch;
  }

  /** Its link may carry nothing more, in either direction. */
  get mustClose(): boolean {
    return !this.works || (this.link?.barred === true && !this.way.bySystem);
  }

  send(peer: Endpoint, payload: Uint8Array): void {
    const { socket, waiting, link, peers, unanswered } = this;
    const { family } = this.way;
    const address = familyOf(peer.address) === family ? peer.address : link?.translate(peer.address, family);
    if (!socket || !address) {
      if (waiting && waiting.length < MAX_WAITING) waiting.push({ peer, payload: new Uint8Array(payload) });
      else count(this.context, 'datagramsUnrouted');
      return;
    }
    if (!peers.has(address) && peers.set(address, peer.address).size > MAX_PEERS)
      peers.delete(peers.keys().next().value!);
    if (unanswered.count++ === 0) {
      unanswered.since = this.context.stack.now();
      unanswered.received = link?.received() ?? 0;
      unanswered.retries = 0;
    }
    this.bytesOut += payload.length;
    link?.count(0, payload.length + HEADERS[family]);
    socket.send(trainOf(Buffer.from(payload.buffer, payload.byteOffset, payload.length)), { address, port: peer.port });
  }

  describe(): ReturnType<Leg['describe']> {
    const { bytesIn, bytesOut, link } = this;
    const state = link && !link.healthy ? 'stalled' : 'active';
    const { device } = this.way;
    const paths =
      device === undefined ? [] : [{ link: device, transport: 'direct', state, bytesIn, bytesOut } as const];
    return { route: 'direct', bulk: false, saved: 0, paths };
  }

  close(): void {
    this.socket?.close();
    this.socket = this.waiting = undefined;
  }

  private onOpen(socket: DatagramSocket): void {
    const { waiting, peers, application } = this;
    if (!waiting) return socket.close();
    this.socket = socket;
    this.waiting = undefined;
    socket.receiver = {
      handleDatagram: ({ bytes, start, end, from }) => this.receive(from, bytes.subarray(start, end)),
      handleFailure: ({ address, port }, failure) => {
        if (peers.has(address)) application.fail({ address: peers.get(address)!, port }, failure);
      },
      handleBatchEnd: () => {},
    };
    for (const { peer, payload } of waiting) this.send(peer, payload);
  }

  private receive(from: Endpoint, payload: Uint8Array): void {
    const { link } = this;
    link?.count(payload.length + HEADERS[this.way.family], 0);
    const address = this.peers.get(from.address);
    if (address === undefined) return count(this.context, 'datagramsFiltered');
    this.bytesIn += payload.length;
    this.unanswered.count = 0;
    this.answeredAt = this.context.stack.now();
    if (link && !link.isNeighbour(address)) this.links.noteDirectAnswer(link);
    this.application.deliver({ address, port: from.port }, payload);
  }
}
