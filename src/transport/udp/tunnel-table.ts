// The tunnels whose clients have proven their addresses.
import { sourceOf } from '../../packet/address.ts';
import type { Tunnel } from './tunnel.ts';

/** An office or a carrier's NAT puts many clients behind one address. */
export const MAX_TUNNELS_PER_SOURCE = 1024;
/** Twice as long as a connection waits for a path by default. */
export const TUNNEL_TIMEOUT_MS = 600_000;
/** A busy tunnel moves to the back of the order no more often than this. */
const REORDER_MS = 1000;

/** Every map and set here has the tunnel that was heard longest ago first. */
export class TunnelTable {
  private readonly byId = new Map<string, Tunnel>();
  private readonly bySource = new Map<string, Set<Tunnel>>();

  /** When room is short, a tunnel that has been silent for `staleMs` gives way. */
  constructor(
    private readonly limit: number,
    private readonly staleMs: number,
  ) {}

  get size(): number {
    return this.byId.size;
  }

  get(id: Buffer): Tunnel | undefined {
    return this.byId.get(id.toString('latin1'));
  }

  isFullFor(tunnel: Tunnel): boolean {
    return this.rivalsOf(tunnel) !== undefined;
  }

  /** False if there is no room. */
  add(tunnel: Tunnel, now: number): boolean {
    const rivals = this.rivalsOf(tunnel);
    if (rivals && !this.dropFirst(rivals, now - this.staleMs)) return false;
    this.insert(tunnel, now);
    return true;
  }

  /** Does nothing for a tunnel that is not here. */
  touch(tunnel: Tunnel, now: number): void {
    if (now - tunnel.heardAt < REORDER_MS || this.get(tunnel.id) !== tunnel) return;
    this.remove(tunnel);
    this.insert(tunnel, now);
  }

  remove(tunnel: Tunnel): void {
    const source = sourceOf(tunnel.remoteAddress);
    const siblings = this.bySource.get(source)!;
    this.byId.delete(tunnel.id.toString('latin1'));
    siblings.delete(tunnel);
    if (siblings.size === 0) this.bySource.delete(source);
  }

  expire(now: number): void {
    while (this.dropFirst(this.byId.values(), now - TUNNEL_TIMEOUT_MS));
  }

  private dropFirst([tunnel]: Iterable<Tunnel>, heardBefore: number): boolean {
    if (!tunnel || tunnel.heardAt > heardBefore) return false;
    this.remove(tunnel);
    tunnel.close();
    return true;
  }

  private insert(tunnel: Tunnel, now: number): void {
    const source = sourceOf(tunnel.remoteAddress);
    tunnel.heardAt = now;
    this.byId.set(tunnel.id.toString('latin1'), tunnel);
    this.bySource.set(source, (this.bySource.get(source) ?? new Set<Tunnel>()).add(tunnel));
  }

  /** Those of which one must go to make room for it, if any must. */
  private rivalsOf(tunnel: Tunnel): Iterable<Tunnel> | undefined {
    const siblings = this.bySource.get(sourceOf(tunnel.remoteAddress));
    if (siblings && siblings.size >= MAX_TUNNELS_PER_SOURCE) return siblings;
    return this.byId.size >= this.limit ? this.byId.values() : undefined;
  }
}
