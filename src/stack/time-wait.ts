import { headerTemplate } from '../packet/segment-writer.ts';
import { ACK, FIN, RST, type Segment, SYN } from '../packet/segment.ts';
import type { TcpEnvironment, Tuple } from '../tcp/environment.ts';
import { isBefore } from '../tcp/sequence.ts';
import type { TimeWaitRecord } from '../tcp/status.ts';
import type { Timer } from '../tcp/timer.ts';
import { timestampAt } from '../tcp/timestamps.ts';
import { TupleTable } from './table.ts';

/** Twice the maximum segment lifetime, which we take as 30 seconds. */
const TIME_WAIT_MS = 60_000;
/** Past this the oldest entry goes early. */
const MAX_ENTRIES = 65_536;
/** With timestamps a tuple may be dialled again after this long, since PAWS then rejects the old segments. */
const REUSE_AFTER_MS = 1000;
const ANSWER_INTERVAL_MS = 25;

interface Entry extends TimeWaitRecord {
  since: number;
  answeredAt: number;
}

/** Connections in TIME-WAIT, reduced to what it takes to answer a repeated FIN. */
export class TimeWait {
  private readonly table = new TupleTable<Entry>();
  /** In order of expiry. */
  private readonly entries = new Set<Entry>();
  private readonly timer: Timer;

  constructor(private readonly env: TcpEnvironment) {
    this.timer = env.timer({ onTimer: () => this.expire() });
  }

  get size(): number {
    return this.entries.size;
  }

  add(record: TimeWaitRecord): void {
    const { now } = this.env;
    if (this.entries.size >= MAX_ENTRIES) this.trim(-Infinity, MAX_ENTRIES - (MAX_ENTRIES >> 4));
    const { link, local, remote, sendNext, receiveNext, tsRecent, tsOffset } = record;
    const entry = { link, local, remote, sendNext, receiveNext, tsRecent, tsOffset, since: now, answeredAt: -Infinity };
    this.table.add(entry);
    this.entries.add(entry);
    if (this.timer.due === Infinity) this.timer.arm(now + TIME_WAIT_MS);
  }

  has(tuple: Tuple): boolean {
    return this.table.get(tuple) !== undefined;
  }

  /** Frees the tuple for a connection that we dial, if that is safe. */
  reclaim(tuple: Tuple): boolean {
    const entry = this.table.get(tuple);
    if (!entry) return true;
    if (entry.tsRecent === undefined || this.env.now - entry.since < REUSE_AFTER_MS) return false;
    this.delete(entry);
    return true;
  }

  /** Returns whether the segment is dealt with. A SYN that is plainly newer ends the wait instead (RFC 6191). */
  absorb(tuple: Tuple, segment: Segment): boolean {
    const entry = this.table.get(tuple);
    if (!entry) return false;
    // RFC 1337: a reset must not cut the wait short.
    if (segment.flags & RST) return true;
    if ((segment.flags & (SYN | ACK)) === SYN && isNewer(segment, entry)) {
      this.delete(entry);
      return false;
    }
    if (segment.flags & FIN && (segment.seq + segment.length) >>> 0 === entry.receiveNext) {
      entry.since = this.env.now;
      this.entries.delete(entry);
      this.entries.add(entry);
    }
    if (segment.length > 0 || segment.seq !== entry.receiveNext) this.answer(entry);
    return true;
  }

  clear(): void {
    this.trim(Infinity, 0);
    this.timer.arm(Infinity);
  }

  private answer(entry: Entry): void {
    const { writer, now } = this.env;
    if (now - entry.answeredAt < ANSWER_INTERVAL_MS) return;
    entry.answeredAt = now;
    writer.begin(headerTemplate(entry.local, entry.remote), entry.sendNext, entry.receiveNext, ACK, 0);
    if (entry.tsRecent !== undefined) writer.timestamp(timestampAt(now, entry.tsOffset), entry.tsRecent);
    writer.endOptions();
    entry.link.send(writer.finish());
  }

  /** Entries go in batches, a second apart at the least, so that they do not keep the process awake. */
  private expire(): void {
    const { now } = this.env;
    const oldest = this.trim(now - TIME_WAIT_MS, Infinity);
    if (oldest) this.timer.arm(Math.max(now + 1000, oldest.since + TIME_WAIT_MS));
  }

  /** Deletes from the old end what began by `cutoff` or is more than `keep`, and returns the oldest that stays. */
  private trim(cutoff: number, keep: number): Entry | undefined {
    for (const entry of this.entries) {
      if (entry.since > cutoff && this.entries.size <= keep) return entry;
      this.delete(entry);
    }
    return undefined;
  }

  private delete(entry: Entry): void {
    this.table.delete(entry);
    this.entries.delete(entry);
  }
}

function isNewer(syn: Segment, entry: Entry): boolean {
  const { tsRecent } = entry;
  if (syn.hasTimestamp && tsRecent !== undefined && tsRecent !== syn.tsValue) return isBefore(tsRecent, syn.tsValue);
  return isBefore(entry.receiveNext, syn.seq);
}
