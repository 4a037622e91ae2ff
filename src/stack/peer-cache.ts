import { LRUCache } from 'lru-cache';
import { familyOf } from '../packet/address.ts';
import type { Tuple } from '../tcp/environment.ts';
import type { Link } from '../tcp/link.ts';
import { Peer } from '../tcp/peer.ts';

export const MAX_PEERS_PER_LINK = 4096;
const MAX_CALLS = 65_536;
const CALL_MEMORY_MS = 1000;

interface Peers {
  /** These are never evicted, so all connections to one peer share one record however many other peers there are. */
  readonly inUse: Map<string, { readonly peer: Peer; subflows: number }>;
  readonly idle: LRUCache<string, Peer>;
}

/** What has been learned of each peer, by link (RFC 9040). Of those with no subflow, the least recently used go first. */
export class PeerCache {
  private readonly byLink = new WeakMap<Link, Peers>();
  /** When each address was last said to have a call. */
  private readonly calls = new LRUCache<string, number>({ maxSize: MAX_CALLS, sizeCalculation: () => 1 });

  get(link: Link, address: string): Peer {
    const { inUse, idle } = this.peersOn(link);
    let peer = inUse.get(address)?.peer ?? idle.get(address);
    if (peer) return peer;
    peer = new Peer(familyOf(address), (now) => now - (this.calls.peek(address) ?? -Infinity) < CALL_MEMORY_MS);
    idle.set(address, peer);
    return peer;
  }

  noteCall(address: string, now: number): void {
    this.calls.set(address, now);
  }

  /** For a subflow that has just been given `peer`. */
  retain({ link, remote: { address } }: Tuple, peer: Peer): void {
    const { inUse, idle } = this.peersOn(link);
    const entry = inUse.get(address) ?? { peer, subflows: 0 };
    if (entry.subflows++ > 0) return;
    inUse.set(address, entry);
    idle.delete(address);
  }

  release({ link, remote: { address } }: Tuple, peer: Peer): void {
    const { inUse, idle } = this.peersOn(link);
    const entry = inUse.get(address);
    // The link may have been forgotten since the subflow began.
    if (entry?.peer !== peer || --entry.subflows > 0) return;
    inUse.delete(address);
    idle.set(address, peer);
  }

  forget(link: Link): void {
    this.byLink.delete(link);
  }

  private peersOn(link: Link): Peers {
    let peers = this.byLink.get(link);
    if (peers) return peers;
    // Sized by count rather than with `max`, which would allocate the whole table for every link.
    peers = { inUse: new Map(), idle: new LRUCache({ maxSize: MAX_PEERS_PER_LINK, sizeCalculation: () => 1 }) };
    this.byLink.set(link, peers);
    return peers;
  }
}
