// A session's outgoing datagrams: it tells calls from bulk flows, copies the first and spreads the second.
import type { Endpoint } from '../packet/address.ts';
import { Allowance } from './allowance.ts';
import { type DatagramPath, FRAME_OVERHEAD } from './path.ts';
import { leastLoaded, type Schedule } from './scheduler.ts';
import { type DataHeader, dataHeaderLength, FRAGMENT_FIELDS, MAX_FRAGMENTS } from './wire.ts';

/** A flow is bulk from when it passes 4 Mbit/s by more than a video's key frame, until it has made that good. */
const CALL = { bytesPerMs: 500, burstBytes: 192 * 1024 };
/** All copies together: 8 Mbit/s. */
const COPIES = { bytesPerMs: 1_000, burstBytes: 384 * 1024 };
/** A flow counts as a call once it has sent this many datagrams, none more than `gapMs` after the last. */
const STEADY = { datagrams: 10, gapMs: 250 };
/** Beside a call, bulk flows may fill a link's queue this far. The rest waits here, where the call passes it. */
const QUEUE_BESIDE_CALL_MS = 12;
const BACKLOG = { ms: 50, bytes: 1 << 20 };
/** What is sent before any path is known to work is kept, in case the converter never had the path. */
const EARLY = { frames: 32, ms: 3_000 };

export interface SenderCounters {
  datagramsSent: number;
  datagramsCopied: number;
  datagramsDropped: number;
}

/** One flow's sending side. */
export class Outflow {
  bulk = false;
  /** Payload bytes by path, copies included. */
  readonly bytesByPath: number[] = [];
  private readonly allowance = new Allowance(CALL.bytesPerMs, CALL.burstBytes);
  private run = 0;
  private sentAt = -Infinity;

  constructor(
    readonly id: number,
    public sequence: number,
  ) {}

  get isCall(): boolean {
    return !this.bulk && this.run >= STEADY.datagrams;
  }

  note(now: number, bytes: number): void {
    if (this.bulk && this.allowance.isFull(now)) this.bulk = false;
    if (!this.allowance.take(now, bytes + FRAME_OVERHEAD)) this.bulk = true;
    this.run = now - this.sentAt > STEADY.gapMs ? 1 : this.run + 1;
    this.sentAt = now;
  }
}

interface Waiting {
  readonly flow: Outflow;
  readonly peer: Endpoint;
  readonly payload: Uint8Array;
  readonly at: number;
}

export class Sender {
  private readonly copies = new Allowance(COPIES.bytesPerMs, COPIES.burstBytes);
  private readonly backlog: Waiting[] = [];
  private backlogBytes = 0;
  private early: { header: DataHeader; payload: Uint8Array; at: number }[] = [];
  private call: { flow: Outflow; at: number } | undefined;

  /** `sequence` stays above that of every flow, so that a flow which is forgotten and made again repeats no number. */
  constructor(
    private sequence: number,
    private readonly counters: SenderCounters,
  ) {}

  get waiting(): boolean {
    return this.backlog.length > 0;
  }

  open(id: number): Outflow {
    return new Outflow(id, this.sequence);
  }

  send(now: number, schedule: Schedule, redundant: boolean, flow: Outflow, peer: Endpoint, payload: Uint8Array): void {
    const wasBulk = flow.bulk;
    flow.note(now, payload.length);
    if (flow.bulk && !wasBulk) for (const { meter } of schedule.sparse) meter.onBulk(now);
    if (flow.isCall) this.call = { flow, at: now };
    const datagram = { flow, peer, payload, at: now };
    if (redundant) this.transmit(datagram, flow.bulk ? schedule.bulk : schedule.sparse, false);
    else if (!flow.bulk) {
      const { sparse } = schedule;
      const affordable = sparse.length < 2 || this.copies.take(now, payload.length + FRAME_OVERHEAD);
      this.transmit(datagram, affordable ? sparse : sparse.slice(0, 1), false);
    } else if (this.waiting || !this.spread(now, schedule, datagram)) this.enqueue(datagram);
  }

  /** Sends as much of the backlog as the paths take, and drops what has waited too long. */
  drain(now: number, schedule: Schedule): void {
    let done = 0;
    for (const datagram of this.backlog) {
      if (now - datagram.at > BACKLOG.ms) this.counters.datagramsDropped++;
      else if (!this.spread(now, schedule, { ...datagram, at: now })) break;
      this.backlogBytes -= datagram.payload.length + FRAME_OVERHEAD;
      done++;
    }
    this.backlog.splice(0, done);
  }

  /** A path has been confirmed. With `repeat`, it was not there for what has been sent so far. */
  settle(now: number, path: DatagramPath, repeat: boolean): void {
    const { early } = this;
    this.early = [];
    for (const { header, payload, at } of repeat ? early : []) {
      if (now - at < EARLY.ms) path.sendData(now, header, payload);
    }
  }

  private enqueue(datagram: Waiting): void {
    if (this.backlogBytes > BACKLOG.bytes) {
      this.counters.datagramsDropped++;
      return;
    }
    this.backlog.push({ ...datagram, payload: new Uint8Array(datagram.payload) });
    this.backlogBytes += datagram.payload.length + FRAME_OVERHEAD;
  }

  /** False if the datagram has to wait. */
  private spread(now: number, { bulk }: Schedule, datagram: Waiting): boolean {
    const besideCall = this.call?.flow.isCall && now - this.call.at < STEADY.gapMs;
    const path = leastLoaded(bulk, besideCall ? QUEUE_BESIDE_CALL_MS : Infinity);
    if (path) this.transmit(datagram, [path], bulk.length > 1);
    return path !== undefined;
  }

  private transmit({ flow, peer, payload, at: now }: Waiting, paths: readonly DatagramPath[], ordered: boolean): void {
    const headerLength = dataHeaderLength(peer);
    const size = headerLength + payload.length;
    let room = Infinity;
    for (const path of paths) {
      if (size > path.room) path.probeRoom(now, size);
      room = Math.min(room, path.room);
    }
    const count = size <= room ? 1 : Math.ceil(payload.length / (room - headerLength - FRAGMENT_FIELDS));
    if (!(count >= 1 && count <= MAX_FRAGMENTS)) {
      this.counters.datagramsDropped++;
      return;
    }
    this.counters.datagramsSent++;
    if (paths.length > 1) this.counters.datagramsCopied++;
    const step = Math.ceil(payload.length / count);
    const { id, bulk } = flow;
    for (let index = 0; index < count; index++) {
      const part = count === 1 ? payload : payload.subarray(index * step, (index + 1) * step);
      const header = { number: 0, flow: id, sequence: flow.sequence++, peer, copy: false, bulk, ordered, index, count };
      this.sequence++;
      if (!paths.some(isConfirmed)) this.keep(now, header, part);
      for (const path of paths) {
        path.sendData(now, header, part);
        flow.bytesByPath[path.id] = (flow.bytesByPath[path.id] ?? 0) + part.length;
        header.copy = true;
      }
    }
  }

  private keep(now: number, header: DataHeader, payload: Uint8Array): void {
    if (this.early.push({ header: { ...header }, payload: new Uint8Array(payload), at: now }) > EARLY.frames) {
      this.early.shift();
    }
  }
}

function isConfirmed(path: DatagramPath): boolean {
  return path.confirmed;
}
