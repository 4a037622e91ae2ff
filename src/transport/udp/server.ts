// The converter's end: a socket on each listen address, and the rules for whom it believes.
import { LRUCache } from 'lru-cache';
import { type Endpoint, formatEndpoint, sameEndpoint } from '../../packet/address.ts';
import type { ClientFrameReceiver } from '../../packet/frame.ts';
import type { PacketSink, UdpServer, UdpServerOptions } from './api.ts';
import { Coalescer } from './coalescer.ts';
import { Cookies, provesOwnership } from './proof.ts';
import { type Datagram, type DatagramSocket, openSocket, type Receiver, trainOf } from './socket.ts';
import { sourceOf, TunnelTable } from './tunnel-table.ts';
import { MAX_WAITING_BYTES, MAX_WAITING_DATAGRAMS, Tunnel } from './tunnel.ts';
import { COOKIE_LENGTH, encode, firstByte, hasId, HEADER_LENGTH, isSyn, readId, readType, Tcp, Type } from './wire.ts';

/** Addresses that have been challenged and have yet to answer: for new tunnels, and again for moves. */
export const MAX_UNPROVEN = 4096;
/** Checking a signature is slow, so each source gets one check in this time. */
const SIGNATURE_INTERVAL_MS = 5;
const EXPIRY_INTERVAL_MS = 60_000;

export function createCounters(): Record<
  'dropped' | 'tunnelsOpened' | 'tunnelsRefused' | 'rebindings' | 'badProofs',
  number
> {
  return { dropped: 0, tunnelsOpened: 0, tunnelsRefused: 0, rebindings: 0, badProofs: 0 };
}

export async function listenUdp({ stack, listen, frames }: UdpServerOptions): Promise<UdpServer> {
  const counters = createCounters();
  const listeners: UdpListener[] = [];
  const close = (): void => listeners.forEach((listener) => listener.close());
  try {
    for (const local of listen) listeners.push(new UdpListener(await openSocket({ local }), stack, counters, frames));
  } catch (error) {
    close();
    throw error;
  }
  return { endpoints: listeners.map(({ socket }) => socket.local), counters, close };
}

export class UdpListener implements Receiver {
  private readonly tunnels = new TunnelTable();
  // Anyone can forge a source address, so what is unproven is kept apart, by identifier and address together.
  private readonly opening = new LRUCache<string, Tunnel>({ max: MAX_UNPROVEN, dispose: closeUnlessTaken });
  private readonly moving = new LRUCache<string, Datagram[]>({ max: MAX_UNPROVEN });
  private readonly signatureCheckedAt = new LRUCache<string, number>({ max: MAX_UNPROVEN });
  private readonly cookies = new Cookies();
  private readonly coalescer: Coalescer;
  private readonly expiry = setInterval(() => this.tunnels.expire(performance.now()), EXPIRY_INTERVAL_MS).unref();
  /** The tunnel of the last datagram in this batch, which the next one most likely shares. */
  private recent: Tunnel | undefined;

  constructor(
    readonly socket: DatagramSocket,
    private readonly stack: PacketSink,
    private readonly counters: ReturnType<typeof createCounters>,
    private readonly frames?: ClientFrameReceiver,
  ) {
    this.coalescer = new Coalescer(stack);
    socket.receiver = this;
  }

  /** How many entries each table has. */
  usage(): { tunnels: number; opening: number; moving: number } {
    return { tunnels: this.tunnels.size, opening: this.opening.size, moving: this.moving.size };
  }

  handleDatagram(datagram: Datagram): void {
    const { bytes, start, end, from } = datagram;
    const type = readType(bytes, start, end);
    const isData =
      type === Type.segmentUp
        ? bytes.readUInt16BE(start + HEADER_LENGTH + Tcp.destinationPort) === this.socket.local.port
        : type === Type.frameUp && this.frames !== undefined;
    if (from.port === 0 || !(isData || type === Type.keepAlive || type === Type.proof)) {
      this.counters.dropped++;
      return;
    }
    const known =
      this.recent && hasId(bytes, start, this.recent.id) ? this.recent : this.tunnels.get(readId(bytes, start));
    if (known && sameEndpoint(known.client, from)) {
      if (known !== this.recent) this.tunnels.touch(known, performance.now());
      this.recent = known;
      if (isData) this.deliver(known, datagram);
    } else if (type === Type.proof) this.handleProof(known, datagram);
    else if (known) this.handleMoved(known, datagram, isData);
    else this.handleNew(datagram, isData);
  }

  handleBatchEnd(): void {
    this.recent = undefined;
    this.coalescer.flush();
    this.frames?.handleBatchEnd();
    this.stack.poll();
  }

  close(): void {
    clearInterval(this.expiry);
    this.socket.close();
  }

  private deliver(tunnel: Tunnel, datagram: Datagram): void {
    if (isFrame(datagram)) tunnel.deliverFrame(this.frames!, datagram);
    else if (!needsNewTunnel(tunnel, datagram)) this.coalescer.add(tunnel, datagram);
    else this.socket.send(trainOf(encode(Type.renew, tunnel.id)), datagram.from);
  }

  /** The stack gets the segment at once, but its answers are held to the bytes that this address has sent. */
  private handleNew(datagram: Datagram, isData: boolean): void {
    const { bytes, start, end, from } = datagram;
    const id = readId(bytes, start);
    const key = keyOf(id, from);
    const tunnel = this.opening.get(key) ?? new Tunnel(this.socket, id, from);
    this.opening.set(key, tunnel);
    tunnel.earn(end - start - this.challenge(id, datagram));
    if (isData) this.deliver(tunnel, datagram);
  }

  /** A NAT has rebound, or a stranger has seen the identifier. Nothing changes until the proof tells which. */
  private handleMoved(tunnel: Tunnel, datagram: Datagram, isData: boolean): void {
    const { bytes, start, end, from } = datagram;
    if (isData && needsNewTunnel(tunnel, datagram)) return this.deliver(tunnel, datagram);
    this.challenge(tunnel.id, datagram);
    if (!isData || end - start > MAX_WAITING_BYTES) return;
    const key = keyOf(tunnel.id, from);
    const waiting = this.moving.get(key) ?? [];
    waiting.push({
      ...datagram,
      bytes: Buffer.from(new Uint8Array(bytes.subarray(start, end)).buffer),
      start: 0,
      end: end - start,
    });
    // The newest acknowledgements say the most.
    while (
      waiting.length > MAX_WAITING_DATAGRAMS ||
      waiting.reduce((sum, { end }) => sum + end, 0) > MAX_WAITING_BYTES
    ) {
      waiting.shift();
    }
    this.moving.set(key, waiting);
  }

  /** Returns its size, which is never more than that of what drew it. */
  private challenge(id: Buffer, { start, end, from }: Datagram): number {
    if (end - start < HEADER_LENGTH + COOKIE_LENGTH) return 0;
    const message = encode(Type.challenge, id, this.cookies.issue(id, from, performance.now()));
    this.socket.send(trainOf(message), from);
    return message.length;
  }

  private handleProof(known: Tunnel | undefined, { bytes, start, end, from }: Datagram): void {
    const id = readId(bytes, start);
    const proof = bytes.subarray(start + HEADER_LENGTH, end);
    const now = performance.now();
    if (!this.cookies.provesAddress(id, from, proof, now)) this.counters.badProofs++;
    else if (known) this.move(known, from, proof, now);
    else this.open(id, from, now);
  }

  private open(id: Buffer, client: Endpoint, now: number): void {
    const key = keyOf(id, client);
    const tunnel = this.opening.get(key) ?? new Tunnel(this.socket, id, client);
    if (!this.tunnels.add(tunnel, now)) {
      this.counters.tunnelsRefused++;
      return;
    }
    this.opening.delete(key);
    this.counters.tunnelsOpened++;
    tunnel.earn(Infinity);
  }

  private move(tunnel: Tunnel, client: Endpoint, proof: Buffer, now: number): void {
    const source = sourceOf(client.address);
    if (now - (this.signatureCheckedAt.get(source) ?? -Infinity) < SIGNATURE_INTERVAL_MS) {
      this.counters.dropped++;
      return;
    }
    this.signatureCheckedAt.set(source, now);
    if (!provesOwnership(tunnel.id, proof)) {
      this.counters.badProofs++;
      return;
    }
    this.counters.rebindings++;
    tunnel.client = client;
    this.tunnels.touch(tunnel, now);
    const key = keyOf(tunnel.id, client);
    for (const datagram of this.moving.get(key) ?? []) this.deliver(tunnel, datagram);
    this.moving.delete(key);
  }
}

/** Access control must judge a SYN by the address that it really came from. */
function needsNewTunnel(tunnel: Tunnel, datagram: Datagram): boolean {
  const { bytes, start, from } = datagram;
  return (
    from.address !== tunnel.remoteAddress && !isFrame(datagram) && isSyn(bytes[start + HEADER_LENGTH + Tcp.flags]!)
  );
}

function isFrame({ bytes, start }: Datagram): boolean {
  return bytes[start] === firstByte(Type.frameUp);
}

function keyOf(id: Buffer, client: Endpoint): string {
  return id.toString('latin1') + formatEndpoint(client);
}

function closeUnlessTaken(tunnel: Tunnel, _key: string, reason: LRUCache.DisposeReason): void {
  if (reason === 'evict') tunnel.close();
}
