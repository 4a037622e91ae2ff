// The tunnels in clear at one of the converter's addresses, and the rules for whom it believes. Anyone may open one,
// so those that an authorised client has used have tables and a budget of their own, which strangers cannot spend.
import { LRUCache } from 'lru-cache';
import { type Endpoint, formatEndpoint, sameEndpoint, sourceOf } from '../../packet/address.ts';
import { Budget } from '../../session/budget.ts';
import { Cookies } from '../../session/cookies.ts';
import type { Intake } from './intake.ts';
import { provesOwnership } from './proof.ts';
import { type Datagram, trainOf } from './socket.ts';
import { TunnelTable } from './tunnel-table.ts';
import { MAX_WAITING_BYTES, MAX_WAITING_DATAGRAMS, Tunnel } from './tunnel.ts';
import { COOKIE_LENGTH, encode, hasId, HEADER_LENGTH, isFrameUp, isSyn, readId, readType, Tcp, Type } from './wire.ts';

/** Addresses that have been challenged and have yet to answer, in each of the tables for them. */
export const MAX_UNPROVEN = 4096;
export const MAX_TUNNELS = 100_000;
export const MAX_STRANGE_TUNNELS = 8192;
/** An authorised tunnel that has missed two keep-alives gives way when room is short. */
const STALE_MS = 60_000;
/** Checks of a signature in one second, which are slow. */
export const SIGNATURES = { strange: 500, vouched: 2000, perSource: 200 };
/** The same for moves of authorised tunnels, which anyone who has seen an identifier can ask for. */
const MOVES = { total: 1000, perTunnelAndSource: 10 };

/** Tunnels of one standing. */
class Tier {
  /** Anyone can forge a source address, so what is unproven is kept apart, by identifier and address together. */
  readonly opening = new LRUCache<string, Tunnel>({ max: MAX_UNPROVEN, dispose: closeUnlessTaken });
  readonly signatures: Budget;

  constructor(
    readonly proven: TunnelTable,
    signatures: number,
  ) {
    this.signatures = new Budget(signatures, SIGNATURES.perSource);
  }
}

export class ClearTunnels {
  private readonly vouched = new Tier(new TunnelTable(MAX_TUNNELS, STALE_MS), SIGNATURES.vouched);
  private readonly strange = new Tier(new TunnelTable(MAX_STRANGE_TUNNELS, 0), SIGNATURES.strange);
  private readonly moving = new LRUCache<string, Datagram[]>({ max: MAX_UNPROVEN });
  private readonly moves = new Budget(MOVES.total, MOVES.perTunnelAndSource);
  private readonly cookies: Cookies;
  /** The tunnel of the last datagram in this batch, which the next one most likely shares. */
  private recent: Tunnel | undefined;

  /** `onCrowded` is called before a stranger's tunnel is put out or turned away, and may vouch for some. */
  constructor(
    private readonly intake: Intake,
    private readonly onCrowded: () => void,
  ) {
    this.cookies = new Cookies(intake.environment.randomBytes(32));
  }

  usage(): { tunnels: number; opening: number; moving: number } {
    const { vouched, strange, moving } = this;
    return {
      tunnels: vouched.proven.size + strange.proven.size,
      opening: vouched.opening.size + strange.opening.size,
      moving: moving.size,
    };
  }

  handleDatagram(datagram: Datagram): void {
    const { bytes, start, end, from } = datagram;
    const isData = this.intake.takes(datagram);
    const type = isData ? undefined : readType(bytes, start, end);
    if (!(isData || type === Type.keepAlive || type === Type.proof)) {
      this.intake.counters.dropped++;
      return;
    }
    const known = this.recent && hasId(bytes, start, this.recent.id) ? this.recent : this.find(readId(bytes, start));
    if (known && sameEndpoint(known.client, from)) {
      if (known !== this.recent) this.touch(known);
      this.recent = known;
      if (isData) this.deliver(known, datagram);
    } else if (type === Type.proof) this.handleProof(known, datagram);
    else if (known) this.handleMoved(known, datagram, isData);
    else this.handleNew(datagram, isData);
  }

  handleBatchEnd(): void {
    this.recent = undefined;
  }

  expire(now: number): void {
    this.vouched.proven.expire(now);
    this.strange.proven.expire(now);
  }

  private get now(): number {
    return this.intake.environment.now();
  }

  private find(id: Buffer): Tunnel | undefined {
    return this.vouched.proven.get(id) ?? this.strange.proven.get(id);
  }

  private touch(tunnel: Tunnel): void {
    const { now } = this;
    this.vouched.proven.touch(tunnel, now);
    this.strange.proven.touch(tunnel, now);
  }

  private opening(id: Buffer, client: Endpoint): Tunnel {
    const key = keyOf(id, client);
    const known = this.vouched.opening.get(key) ?? this.strange.opening.get(key);
    if (known) return known;
    const { socket, environment: clock } = this.intake;
    const tunnel = new Tunnel({ socket, clock, id, client, onVouch: this.promote });
    if (this.strange.opening.size >= MAX_UNPROVEN) this.onCrowded();
    this.strange.opening.set(key, tunnel);
    return tunnel;
  }

  private readonly promote = (tunnel: Tunnel): void => {
    const { vouched, strange } = this;
    const key = keyOf(tunnel.id, tunnel.client);
    if (strange.opening.peek(key) === tunnel) {
      strange.opening.delete(key);
      vouched.opening.set(key, tunnel);
    } else if (strange.proven.get(tunnel.id) === tunnel && vouched.proven.add(tunnel, this.now)) {
      strange.proven.remove(tunnel);
    }
  };

  private deliver(tunnel: Tunnel, datagram: Datagram): void {
    if (!needsNewTunnel(tunnel, datagram)) this.intake.deliver(tunnel, datagram);
    else this.intake.socket.send(trainOf(encode(Type.renew, tunnel.id)), datagram.from);
  }

  /** The stack gets the segment at once, but its answers are held to the bytes that this address has sent. */
  private handleNew(datagram: Datagram, isData: boolean): void {
    const { bytes, start, end, from } = datagram;
    const tunnel = this.opening(readId(bytes, start), from);
    tunnel.earn(end - start - this.challenge(tunnel.id, datagram));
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
    const message = encode(Type.challenge, id, this.cookies.issue(id, formatEndpoint(from), this.now));
    this.intake.socket.send(trainOf(message), from);
    return message.length;
  }

  private handleProof(known: Tunnel | undefined, { bytes, start, end, from }: Datagram): void {
    const { now } = this;
    const { counters } = this.intake;
    const id = readId(bytes, start);
    const proof = bytes.subarray(start + HEADER_LENGTH, end);
    if (!this.cookies.isValid(proof.subarray(0, COOKIE_LENGTH), id, formatEndpoint(from), now)) {
      counters.badProofs++;
      return;
    }
    const tunnel = known ?? this.opening(id, from);
    const source = sourceOf(from.address);
    const affordable = known?.vouched
      ? this.moves.spend(now, id.toString('latin1') + source)
      : this.tierOf(tunnel).signatures.spend(now, source);
    if (!affordable) {
      counters.dropped++;
      this.onCrowded();
    } else if (!provesOwnership(id, proof)) counters.badProofs++;
    else if (known) this.move(known, from);
    else this.open(tunnel);
  }

  private tierOf(tunnel: Tunnel): Tier {
    return tunnel.vouched ? this.vouched : this.strange;
  }

  private open(tunnel: Tunnel): void {
    const { counters } = this.intake;
    if (!tunnel.vouched && this.strange.proven.isFullFor(tunnel)) this.onCrowded();
    const tier = this.tierOf(tunnel);
    if (!tier.proven.add(tunnel, this.now)) {
      counters.tunnelsRefused++;
      return;
    }
    tier.opening.delete(keyOf(tunnel.id, tunnel.client));
    counters.tunnelsOpened++;
    tunnel.earn(Infinity);
  }

  private move(tunnel: Tunnel, client: Endpoint): void {
    this.intake.counters.rebindings++;
    tunnel.client = client;
    this.touch(tunnel);
    const key = keyOf(tunnel.id, client);
    for (const datagram of this.moving.get(key) ?? []) this.deliver(tunnel, datagram);
    this.moving.delete(key);
  }
}

/** Access control must judge a SYN by the address that it really came from. */
function needsNewTunnel(tunnel: Tunnel, { bytes, start, from }: Datagram): boolean {
  if (from.address === tunnel.remoteAddress || isFrameUp(bytes, start)) return false;
  return isSyn(bytes[start + HEADER_LENGTH + Tcp.flags]!);
}

function keyOf(id: Buffer, client: Endpoint): string {
  return id.toString('latin1') + formatEndpoint(client);
}

function closeUnlessTaken(tunnel: Tunnel, _key: string, reason: LRUCache.DisposeReason): void {
  if (reason === 'evict') tunnel.close();
}
