// Each link's round trip and loss, from a sample of the connections, so that the cost does not grow with their number.
import type { SubflowStats } from '../../mptcp/stream.ts';
import type { Clock } from '../context.ts';
import type { Outbound } from '../dial/outbound.ts';

const SAMPLE_SIZE = 64;
const MIN_INTERVAL_MS = 400;
/** Older packets count for less, so that loss is of about this many of the latest. */
const LOSS_WINDOW_PACKETS = 2_000;
const MIN_LOSS_PACKETS = 20;

export interface Quality {
  /** Undefined unless a sampled subflow has carried packets lately. */
  readonly rttMs: number | undefined;
  readonly loss: number | undefined;
}

interface Connection {
  readonly outbound: Pick<Outbound, 'carrier'>;
}

interface Tally {
  packets: number;
  lost: number;
}

export class LinkQuality {
  private sampledAt = -Infinity;
  private cursor: Iterator<Connection, undefined> | undefined;
  private busy: Connection[] = [];
  private readonly seen = new WeakMap<Connection, Map<string, Tally>>();
  private readonly tallies = new Map<string, Tally>();
  private rtts = new Map<string, { weighted: number; packets: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly connections: ReadonlySet<Connection>,
  ) {}

  of(link: string): Quality {
    if (this.clock.now() - this.sampledAt >= MIN_INTERVAL_MS) this.sample();
    const rtt = this.rtts.get(link);
    const { packets, lost } = this.tallies.get(link) ?? { packets: 0, lost: 0 };
    return {
      rttMs: rtt && rtt.weighted / rtt.packets,
      loss: packets >= MIN_LOSS_PACKETS ? Math.min(1, lost / packets) : undefined,
    };
  }

  /** Those that were busy last time, and the next in turn. */
  private sample(): void {
    this.sampledAt = this.clock.now();
    this.rtts = new Map();
    const chosen = new Set(this.busy.filter((connection) => this.connections.has(connection)));
    for (let left = Math.min(SAMPLE_SIZE, this.connections.size); left > 0; left--) {
      let next = this.cursor?.next().value;
      next ??= (this.cursor = this.connections.values()).next().value;
      if (next) chosen.add(next);
    }
    this.busy = [...chosen].filter((connection) => this.read(connection)).slice(0, SAMPLE_SIZE);
  }

  private read(connection: Connection): boolean {
    const { carrier } = connection.outbound;
    if (!('stream' in carrier)) return false;
    const before = this.seen.get(connection);
    const now = new Map<string, Tally>();
    let busy = false;
    for (const stats of carrier.stream.subflows()) {
      const key = `${stats.link.name} ${stats.local.port}`;
      const total = { packets: stats.packetsIn + stats.packetsOut, lost: stats.gaps + stats.retransmissions };
      const last = before?.get(key) ?? { packets: 0, lost: 0 };
      now.set(key, total);
      if (total.packets === last.packets) continue;
      busy = true;
      this.add(stats, total.packets - last.packets, total.lost - last.lost);
    }
    this.seen.set(connection, now);
    return busy;
  }

  private add({ link, rttMs, state, packetsIn, packetsOut }: SubflowStats, all: number, lost: number): void {
    // Only packets with data can be seen to be lost, and they are the busier direction's.
    const packets = (all * Math.max(packetsIn, packetsOut)) / (packetsIn + packetsOut);
    const tally = this.tallies.get(link.name) ?? { packets: 0, lost: 0 };
    const kept = Math.exp(-packets / LOSS_WINDOW_PACKETS);
    this.tallies.set(link.name, { packets: tally.packets * kept + packets, lost: tally.lost * kept + lost });
    if (state === 'connecting' || !(rttMs > 0)) return;
    const rtt = this.rtts.get(link.name) ?? { weighted: 0, packets: 0 };
    this.rtts.set(link.name, { weighted: rtt.weighted + rttMs * packets, packets: rtt.packets + packets });
  }
}
