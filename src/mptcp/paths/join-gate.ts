import type { Peer } from '../../tcp/peer.ts';

/** Joins under way to one peer over one link. Connections with data to move may add as many again. */
const MAX_JOINS = 256;

interface Waiter {
  review(): void;
}

/**
 * When a link comes or goes, every connection wants a subflow at once. Thousands of handshakes would overflow the
 * queues on their way, time out and be repeated without end, so they take turns.
 */
export class JoinGate {
  private static readonly byPeer = new WeakMap<Peer, JoinGate>();
  private underWay = 0;
  private readonly waiting = new Set<Waiter>();

  static of(peer: Peer): JoinGate {
    let gate = JoinGate.byPeer.get(peer);
    if (!gate) JoinGate.byPeer.set(peer, (gate = new JoinGate()));
    return gate;
  }

  /** If there is no room, the waiter is told to look again when its turn comes. */
  admits(waiter: Waiter, busy: boolean): boolean {
    const room = this.underWay < (busy ? 2 * MAX_JOINS : MAX_JOINS);
    if (room) this.waiting.delete(waiter);
    else this.waiting.add(waiter);
    return room;
  }

  /** Counts a join until `leave`. */
  enter(): void {
    this.underWay++;
  }

  leave(): void {
    this.underWay--;
    this.callNext();
  }

  /** A waiter may no longer want to join. So two are called for each free place, and all once no join is under way. */
  private callNext(): void {
    let calls = this.underWay === 0 ? Infinity : Math.min(2, MAX_JOINS - this.underWay);
    for (const waiter of this.waiting) {
      if (calls-- <= 0) return;
      this.waiting.delete(waiter);
      waiter.review();
    }
  }
}
