// One way for a session's frames: a tunnel on one link, or the MPTCP stream. It numbers, acknowledges and probes.
import type { FrameTunnel } from '../packet/frame.ts';
import { LossRate } from './loss-rate.ts';
import { MAX_ACK_DELAY_MS, PathMeter } from './path-meter.ts';
import { type AckFrame, type ControlFrame, type DataHeader, encodeControl, encodeDataHeader } from './wire.ts';
import type { Plan } from './wire.ts';

/** The session looks at its paths this often while any of them waits for something. */
export const TICK_MS = MAX_ACK_DELAY_MS / 2;
/** A frame of this size fits IPv6's least MTU, encrypted. Larger ones are sent once a ping as large has passed. */
const SAFE_ROOM = 1200;
const ROOM_PROBE = { tries: 3, pauseMs: 5_000 };
/** Roughly the IP, UDP and tunnel headers around a frame. */
export const FRAME_OVERHEAD = 40;
const BULK_ACK = { frames: 32, intervalMs: 3 };
/** A silent path still gets copies for this long, since it may only have lost a few frames. */
const DEAD_AFTER_MS = 1_000;
const MAX_PING_INTERVAL_MS = 2_000;

/** What every ping and acknowledgement says of the whole session. */
export interface Report {
  readonly plan: Plan;
  readonly saved: number;
}

export class DatagramPath {
  readonly meter = new PathMeter();
  /** The other end is known to have the path. */
  confirmed = false;
  private provenRoom = SAFE_ROOM;
  private roomProbe = { number: -1, size: 0, tries: 0, nextAt: -Infinity };
  private pingedAt = -Infinity;
  private readonly incoming = { number: 0, at: 0, count: 0, waiting: 0, since: 0, bulk: false };
  private readonly lossesIn = new LossRate();
  private ackedAt = -Infinity;

  constructor(
    readonly id: number,
    private readonly tunnel: FrameTunnel,
    private readonly report: Report,
  ) {}

  /** The largest frame that is known to pass. */
  get room(): number {
    return Math.min(this.tunnel.room, this.provenRoom);
  }

  get owesAck(): boolean {
    return this.incoming.waiting > 0;
  }

  incomingLoss(now: number): number {
    return this.lossesIn.share(now);
  }

  isSilent(now: number): boolean {
    return this.meter.silenceMs(now) > this.meter.timeoutMs;
  }

  isDead(now: number): boolean {
    return this.meter.silenceMs(now) > this.meter.timeoutMs + DEAD_AFTER_MS;
  }

  works(now: number): boolean {
    return this.confirmed && !this.isDead(now);
  }

  sendData(now: number, header: DataHeader, payload: Uint8Array): void {
    header.number = this.meter.onSend(now, payload.length + FRAME_OVERHEAD);
    if (header.bulk) this.meter.onBulk(now);
    this.tunnel.send(encodeDataHeader(header), payload);
  }

  sendControl(frame: ControlFrame): void {
    this.tunnel.send(encodeControl(frame));
  }

  /** Returns its number. */
  ping(now: number, size = 0): number {
    this.pingedAt = now;
    const number = this.meter.onSend(now, size + FRAME_OVERHEAD);
    const frame = encodeControl({ type: 'ping', number, plan: this.report.plan });
    this.tunnel.send(frame, new Uint8Array(Math.max(0, size - frame.length)));
    return number;
  }

  /** A frame of this size had to be cut up. Finds out whether it would pass whole (RFC 8899). */
  probeRoom(now: number, size: number): void {
    const probe = this.roomProbe;
    if (size <= this.provenRoom || size > this.tunnel.room || now < probe.nextAt || !this.confirmed) return;
    const tries = (probe.tries + 1) % ROOM_PROBE.tries;
    const nextAt = now + (tries === 0 ? ROOM_PROBE.pauseMs : this.meter.timeoutMs);
    // The most that could pass is tried first, so that one probe usually settles it.
    const tried = tries === 1 ? this.tunnel.room : size;
    this.roomProbe = { number: this.ping(now, tried), size: tried, tries, nextAt };
  }

  onNumbered(now: number, number: number, kind: 'ping' | 'bulk' | 'sparse'): void {
    const { incoming } = this;
    const advance = incoming.count === 0 ? 1 : ((number - incoming.number) << 16) >> 16;
    this.lossesIn.add(now, advance - 1, advance);
    if (incoming.waiting++ === 0) incoming.since = now;
    incoming.number = number;
    incoming.at = now;
    incoming.count++;
    incoming.bulk ||= kind === 'bulk';
    if (kind === 'ping') this.acknowledge(now);
    // It has begun to work in one direction, so it is worth asking about the other at once.
    if (this.confirmed && now - this.pingedAt >= this.meter.timeoutMs && this.isDead(now)) this.ping(now);
  }

  onAck(now: number, ack: AckFrame): void {
    if (this.meter.onAck(now, ack) !== this.roomProbe.number) return;
    this.provenRoom = this.roomProbe.size;
    this.roomProbe = { number: -1, size: 0, tries: 0, nextAt: now };
  }

  /** Pings a path whose frames have gone unanswered, less often the longer that lasts. */
  probeSilence(now: number): void {
    const silenceMs = this.meter.silenceMs(now);
    const { timeoutMs } = this.meter;
    const intervalMs = Math.min(MAX_PING_INTERVAL_MS, Math.max(timeoutMs / 2, silenceMs / 4));
    if (this.confirmed && silenceMs > timeoutMs && now - this.pingedAt >= intervalMs) this.ping(now);
  }

  /** Sends what is queued, with an acknowledgement if one is due. */
  flush(now: number): void {
    const { waiting, since, bulk } = this.incoming;
    const due = waiting >= BULK_ACK.frames || now - since >= TICK_MS;
    if (waiting > 0 && (due || (bulk && now - this.ackedAt >= BULK_ACK.intervalMs))) this.acknowledge(now);
    this.tunnel.flush();
  }

  private acknowledge(now: number): void {
    const { incoming, report } = this;
    const { number, count: received } = incoming;
    this.sendControl({
      type: 'ack',
      number,
      delayMs: now - incoming.at,
      received,
      saved: report.saved,
      plan: report.plan,
    });
    incoming.waiting = 0;
    incoming.bulk = false;
    this.ackedAt = now;
  }
}
