// TCP carriers that have yet to bring an authentic packet. Anyone can open one, so each gets little, and not for long.
import type { Clock } from '../../session/environment.ts';

/** In all, and from one source. The oldest gives way. */
export const MAX_UNAUTHENTICATED_STREAMS = { total: 1024, perSource: 128 };
export const UNAUTHENTICATED_STREAM_LIFE_MS = 5000;
/** Far more than a handshake takes. Answers to more could pile up for a peer that does not read. */
export const MAX_UNAUTHENTICATED_PACKETS = 32;

interface Stream {
  close(): void;
}

interface Entry {
  readonly source: string;
  readonly cancelTimer: () => void;
  readonly onAuthentic: () => void;
  packets: number;
}

/** Its map and sets have the oldest first. */
export class UnauthenticatedStreams {
  private readonly all = new Map<Stream, Entry>();
  private readonly bySource = new Map<string, Set<Stream>>();

  constructor(private readonly clock: Clock) {}

  get size(): number {
    return this.all.size;
  }

  add(stream: Stream, source: string, onAuthentic: () => void): void {
    const siblings = this.bySource.get(source) ?? new Set<Stream>();
    if (siblings.size >= MAX_UNAUTHENTICATED_STREAMS.perSource) this.turnAwayFirst(siblings);
    else if (this.all.size >= MAX_UNAUTHENTICATED_STREAMS.total) this.turnAwayFirst(this.all.keys());
    const cancelTimer = this.clock.schedule(UNAUTHENTICATED_STREAM_LIFE_MS, () => this.turnAway(stream));
    this.all.set(stream, { source, cancelTimer, onAuthentic, packets: 0 });
    this.bySource.set(source, siblings.add(stream));
  }

  /** Counts a packet. False if it was one too many, and the stream has been closed. */
  admitPacket(stream: Stream): boolean {
    const entry = this.all.get(stream);
    if (!entry || ++entry.packets <= MAX_UNAUTHENTICATED_PACKETS) return true;
    this.turnAway(stream);
    return false;
  }

  authenticate(stream: Stream): void {
    this.all.get(stream)?.onAuthentic();
    this.remove(stream);
  }

  remove(stream: Stream): void {
    const entry = this.all.get(stream);
    if (!entry) return;
    const siblings = this.bySource.get(entry.source)!;
    entry.cancelTimer();
    this.all.delete(stream);
    siblings.delete(stream);
    if (siblings.size === 0) this.bySource.delete(entry.source);
  }

  close(): void {
    for (const stream of this.all.keys()) this.turnAway(stream);
  }

  private turnAwayFirst([stream]: Iterable<Stream>): void {
    this.turnAway(stream!);
  }

  private turnAway(stream: Stream): void {
    this.remove(stream);
    stream.close();
  }
}
